// The rows of the table. An area may have any number of them.
int<lower=1> n;
int<lower=1> n_area;
array[n] int<lower=1, upper=n_area> area;
int<lower=0> n_column;
matrix[n, n_column] X;  // without the intercept
vector[n] eta_offset;

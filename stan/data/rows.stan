// The rows of the table. An area may have any number of them.
int<lower=1> n;                            // rows
int<lower=1> n_area;                       // areas
array[n] int<lower=1, upper=n_area> area;  // each row's area
int<lower=0> n_column;                     // covariates
matrix[n, n_column] X;                     // their values, without the intercept
vector[n] eta_offset;                      // the offset of the linear predictor

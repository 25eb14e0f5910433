// The sizes of the coefficients and hyperparameters, and their priors as functions/priors.stan reads them.
int<lower=0, upper=1> has_intercept;
int<lower=0> p;        // slopes
int<lower=0> n_hyper;  // those of the spatial term, of further terms, of uncertain covariates, of the family
int<lower=2> n_prior;
vector[n_prior] intercept_prior;
matrix[p, 3] beta_prior;
array[n_hyper] vector[n_prior] hyper_prior;

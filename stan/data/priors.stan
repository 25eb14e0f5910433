// The sizes of the coefficients and hyperparameters, and their priors as functions/priors.stan reads them.
int<lower=0, upper=1> has_intercept;         // whether the formula has one
int<lower=0> p;                              // slopes
int<lower=0> n_hyper;                        // of the field, further terms, uncertain covariates and family
int<lower=2> n_prior;                        // the length of the longest description of a prior
vector[n_prior] intercept_prior;             // as `prior_lpdf` reads it
matrix[p, 3] beta_prior;                     // as `coefficient_prior_lpdf` reads it
array[n_hyper] vector[n_prior] hyper_prior;  // as `prior_lpdf` reads them

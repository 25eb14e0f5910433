// Outcomes that are independent given the linear predictor. Missing ones are in neither list of rows.
int<lower=1> family;   // see functions/outcome.stan
int<lower=0> n_shape;  // the family's own parameters, which are the last hyperparameters
int<lower=0> n_observed;
array[n_observed] int observed;
vector[n_observed] y;
vector[n_observed] trials;  // or the weights of continuous outcomes
int<lower=0> n_censored;
array[n_censored] int censored;
vector[n_censored] censored_trials;
array[2] int<lower=0> censor_range;

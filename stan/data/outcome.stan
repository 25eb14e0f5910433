// Outcomes that are independent given the linear predictor. Missing ones are in neither list of rows.
int<lower=1> family;                 // see functions/outcome.stan
int<lower=0> n_shape;                // the family's own parameters, which are the last hyperparameters
int<lower=0> n_observed;             // rows whose outcome is known
array[n_observed] int observed;      // their positions
vector[n_observed] y;                // their outcomes
vector[n_observed] trials;           // their trials, or the weights of continuous outcomes
int<lower=0> n_censored;             // rows whose count is known to lie in a range
array[n_censored] int censored;      // their positions
vector[n_censored] censored_trials;  // their trials
array[2] int<lower=0> censor_range;  // that range, ends included

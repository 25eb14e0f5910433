// Data: outcomes that are independent given the linear predictor. Missing ones are in neither list.
int<lower=1, upper=5> family;
vector[3] sigma_prior;
vector[2] shape_prior;  // gamma, for nu or the negative binomial's dispersion
int<lower=0> n_observed;
array[n_observed] int observed;
vector[n_observed] y;
vector[n_observed] trials;
int<lower=0> n_censored;
array[n_censored] int censored;
vector[n_censored] censored_trials;
int<lower=0> censor_low;
int<lower=censor_low> censor_high;

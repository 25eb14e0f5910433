// Data: the coefficients' priors, and the maps from hyper_raw and coef_raw.
int<lower=0> p;
int<lower=0, upper=1> has_intercept;  // if so, it is the first coefficient
vector[p] coef_prior_mean;
vector[p] coef_prior_sd;

int<lower=0> n_hyper;  // those of the spatial term, then alpha_tau, then the family's
vector[n_hyper] hyper_center;
matrix[n_hyper, n_hyper] hyper_root;
int<lower=1> n_feature;
array[n_feature] int feature_first;
array[n_feature] int feature_second;
array[n_feature] int feature_third;

matrix[p, n_feature + p] coef_shift;
real data_level;  // the variance of the intercept if there were no latent terms

// Data: the map from field_raw to a latent field. It follows predictor_data.stan.
vector[n] data_precision;
vector[n] prior_precision;  // at unit scale
matrix[n, n_feature + p] field_shift;
vector[n_group > 0 ? n : 0] field_per_group;
int<lower=0> n_mode;
matrix[n, n_mode] modes;

// Parameters of the linear predictor; see functions/transport.stan.
vector[n_hyper] hyper_raw;
vector[p] coef_raw;
vector[n_group] group_raw;
array[n_me] vector[3] me_hyper_raw;
array[n_me] vector[n] me_raw;

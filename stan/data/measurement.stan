// Covariates measured with error. See functions/measurement.stan.
int<lower=0> n_me;
int<lower=0> n_me_area;
array[n_me, 6] int me;
array[n_me] matrix[n_me_area, 3] me_survey;  // the estimate; 1 / se^2, or 0 if exact; and 1, or 0 if exact
matrix[n_me, 3] me_location_prior;
// The CAR prior of the true values, if they have one.
int<lower=0> n_me_edge;
array[2, n_me_edge] int me_edge;
vector[n_me_edge] me_edge_weight;
vector[n_me_area] me_M_inv;
int<lower=0> n_me_series;
array[n_me] vector[n_me_series] me_logdet;
// The weights of their lags, in compressed rows.
int<lower=0> lag_nnz;
vector[lag_nnz] lag_w;
array[lag_nnz] int lag_v;
array[lag_nnz > 0 ? n_me_area + 1 : 0] int lag_u;
// For the transforms alone.
array[n_me] matrix[n_me_area, 6] me_guide;
array[n_me] vector[7] me_constants;

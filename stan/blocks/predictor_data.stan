// Data: the linear predictor. It follows coefficient_data.stan.
int<lower=1> n;
matrix[n, p] X;
vector[n] eta_offset;

// Varying intercepts
int<lower=0> n_group;
int<lower=0> tau_position;  // of log(alpha_tau) among the hyperparameters
int<lower=0> n_group_driver;
array[n_group > 0 ? n : 0] int group;
vector[3] tau_prior;
vector[n_group] group_precision;  // from the data
matrix[n_group, n_group_driver] group_shift;

// Covariates measured with error, one row each
int<lower=0> n_me;
int<lower=0, upper=1> me_centered;
int<lower=0, upper=1> me_spatial;
array[n_me] int me_column;      // of X; 0 if it is only lagged
array[n_me] int me_lag_column;  // of X; 0 if it is not lagged
array[n_me] int me_logit;
array[n_me] int me_n_bounds;
vector[n_me] me_anchor;
vector[n_me] me_reach;
array[n_me] vector[n] me_estimate;
array[n_me] vector[n] me_free;       // 0 where the estimate is exact, else 1
array[n_me] vector[n] me_precision;  // 1 / se^2 where free, else 0
array[n_me] vector[2] me_location_prior;
array[n_me] vector[3] me_scale_prior;
array[n_me] vector[2] me_shape_prior;  // gamma for the degrees of freedom, or the limits of rho
// Their CAR prior
int<lower=0> me_n_edges;
int<lower=0> me_n_logdet;
array[me_n_edges] int me_node1;
array[me_n_edges] int me_node2;
vector[me_n_edges] me_weight;
vector[n_me > 0 ? n : 0] me_M_inv;
array[n_me] vector[me_n_logdet] me_logdet_series;
vector[2] me_logdet_window;
// The weights of their lags
int<lower=0> lag_nnz;
vector[lag_nnz] lag_w;
array[lag_nnz] int lag_v;
array[lag_nnz > 0 ? n + 1 : 0] int lag_u;
// The maps from me_hyper_raw and me_raw. Estimates are on the scale of the prior, less their mean.
array[n_me] vector[3] me_hyper_center;  // location, log scale, and log df or probit rho
array[n_me] vector[3] me_hyper_sd;
array[n_me] vector[n] me_deviation;
array[n_me] vector[n] me_neighbours;
array[n_me] vector[n] me_se;
array[n_me] vector[n] me_start;  // unconstrained estimates
array[n_me] vector[n] me_slope;  // of the unconstrained scale against the scale of the prior

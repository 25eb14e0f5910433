// Covariates measured with error, or with gaps. See functions/measurement.stan.
int<lower=0> n_me;                  // such covariates
int<lower=0> n_me_area;             // n_area, or 0 without any
int<lower=0> n_me_regressor;        // the most regressors in the prior of any one
array[n_me, 8 + n_me] int me;       // as functions/measurement.stan lists
matrix[n_me, 3] me_location_prior;  // of the mean of each one's true values
// By area: the estimate; 1 / se^2, or 0 if it is exact or a gap; 0 if it is exact, or else 1; any regressors.
array[n_me] matrix[n_me_area, 3 + n_me_regressor] me_survey;
// The CAR prior of the true values, for those that have one.
int<lower=0> n_me_edge;                     // pairs of neighbours
array[2, n_me_edge] int me_edge;            // the two areas of each
vector[n_me_edge] me_edge_weight;           // its weight
vector[n_me_area] me_M_inv;                 // the diagonal of the precision
int<lower=0> n_me_series;                   // the length of the longest series
array[n_me] vector[n_me_series] me_logdet;  // the series of each log-determinant
// The weights of their lags, in compressed rows.
int<lower=0> lag_nnz;                              // entries
vector[lag_nnz] lag_w;                             // their values
array[lag_nnz] int lag_v;                          // their columns
array[lag_nnz > 0 ? n_me_area + 1 : 0] int lag_u;  // where each row starts
// For the transforms alone.
array[n_me] matrix[n_me_area, 7] me_guide;  // by area, as `true_values_lp` lists
array[n_me] vector[7] me_constants;         // and for all areas

// What the sampler's transforms were fitted to; functions/transforms.stan explains each. None of it can
// change the posterior, but for `hyper_kind` and `hyper_limits`, which hold the ranges of the priors.
int<lower=0> n_free;
int<lower=0> n_scalar;
vector[n_scalar] hyper_center;
matrix[n_scalar, n_free] hyper_root;
array[n_scalar] int<lower=0, upper=2> hyper_kind;
array[n_scalar] vector[2] hyper_limits;

int<lower=1> n_feature;
array[3, n_feature] int features;
int<lower=0> n_lead;
array[n_lead] int lead;
int<lower=1> n_driver;
int<lower=1> n_weight;
int<lower=0> n_factor;
array[n_factor, 4] int factors;

int<lower=0> n_coef;
int<lower=0> n_level;
int<lower=0> n_share;
int<lower=1> n_move;
matrix[n_share, n_weight] share_precision;
matrix[n_level, n_share] share_owner;
matrix[n_level, 2] level_constants;
matrix[n_coef, n_driver] coef_shift;
matrix[n_coef, n_move] coef_move;

// Structured terms
int<lower=0> n_raw;
int<lower=0> n_scaled;
int<lower=0> n_variance;
int<lower=0> n_part;
int<lower=0> n_sum;
matrix[n_scaled, n_driver] effect_shift;
vector[n_scaled] effect_pull;
matrix[n_scaled, n_variance] data_variance;
matrix[n_scaled, n_part] prior_precision;
matrix[n_sum, n_scaled] sums;
matrix[n_scaled, n_sum] correction;
int<lower=0> n_head;
int<lower=0> n_root;
int<lower=0> n_stage;
int<lower=0> n_staged;
array[n_head, 2] int heads;
vector[n_root] head_roots;
array[n_stage, 2] int stages;
array[4, n_staged] int parents;
array[4] vector[n_staged] parent_weights;
int<lower=0> n_spread;
int<lower=0> n_layout;
int<lower=0> n_rotation;
int<lower=0> n_structured;
array[n_spread] int spread_order;
array[n_layout, 3] int layouts;
vector[n_rotation] rotations;
int<lower=0> n_given;
array[n_given] int given;
matrix[n_structured, n_given] effect_given;

// Independent terms
int<lower=0> n_independent;
int<lower=0> n_local;
int<lower=0> n_local_variance;
int<lower=0> n_local_feature;
int<lower=0> n_local_pull;
int<lower=0> local_nnz;
array[n_independent, 3] int independent;
matrix[n_local, n_local_variance] local_variance;
matrix[n_local, n_local_feature] local_shift;
matrix[n_local, n_local_pull] local_pull;
vector[local_nnz] local_w;
array[local_nnz] int local_v;
array[n_local + n_independent] int local_u;

int<lower=0> n_latent;

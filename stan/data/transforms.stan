// What the sampler's transforms were fitted to: see "The sampler's transforms" in the manual's page of
// methods. None of it can change the posterior, but for `hyper_kind` and `hyper_limits`, which hold the
// ranges of the priors.

// Hyperparameters
int<lower=0> n_free;                              // those that are not fixed
vector[n_hyper] hyper_center;                     // the peak of their unconstrained coordinates
matrix[n_hyper, n_free] hyper_root;               // a root of the covariance there
array[n_hyper] int<lower=0, upper=2> hyper_kind;  // fixed (0), above a limit (1) or between two (2)
array[n_hyper] vector[2] hyper_limits;            // those limits

// The regressors of later means, and the weights of later precisions
int<lower=1> n_feature;            // monomials of the raw hyperparameters
array[3, n_feature] int features;  // the three factors of each
int<lower=0> n_leading;            // raw effects that are regressors too
array[n_leading] int leading;      // their positions
int<lower=1> n_regressor;          // the monomials, the raw coefficients and those effects
int<lower=1> n_weight;             // products of powers of the hyperparameters
int<lower=0> n_factor;             // the factors of all those products
array[n_factor, 3] int factors;    // as `products` reads them
vector[n_factor] factor_power;     // the power of each

// Coefficients
int<lower=0> n_coef;                        // the intercept, the slopes and the intercepts of components
int<lower=0> n_pattern;                     // coefficients of map patterns, which follow those
int<lower=0> n_level;                       // directions of the coefficients that a term can mimic
int<lower=0> n_share;                       // pairs of such a direction and a term
int<lower=1> n_step;                        // 1 + n_level + n_share
matrix[n_share, n_weight] share_precision;  // the prior precision of the term's overall level
matrix[n_level, n_share] share_owner;       // indicates the direction of each pair
matrix[n_level, 2] level_constants;         // each one's variance from the data, and its prior precision
matrix[n_coef, n_regressor] coef_shift;     // how the coefficients move with the regressors
matrix[n_coef, n_step] coef_step;           // and with the result of `levels_lp`

// Structured terms: the scale and mean of each basis vector
int<lower=0> n_raw;                          // raw effects of all terms
int<lower=0> n_scaled;                       // those of structured terms, which come first
int<lower=0> n_variance;                     // weights on which the data's variance depends
int<lower=0> n_part;                         // weights on which the prior precision depends
int<lower=0> n_sum;                          // constraints that the bases do not meet by themselves
matrix[n_scaled, n_regressor] effect_shift;  // the mean's regression, in standard deviations
vector[n_scaled] effect_estimate;            // what the data alone would estimate
matrix[n_scaled, n_variance] data_variance;  // the variance of that estimate
matrix[n_scaled, n_part] prior_precision;    // the precision from the prior
matrix[n_sum, n_scaled] sums;                // the constraints
matrix[n_scaled, n_sum] correction;          // the move that undoes a unit of each

// Structured terms: the bases
int<lower=0> n_head;                               // dense matrices, one for each field
int<lower=0> n_head_row;                      // the most rows of any
int<lower=0> n_head_column;                   // the columns of all
array[n_head, 2] int heads;                   // the rows and columns of each
matrix[n_head_row, n_head_column] head_roots;  // the matrices side by side, above zeros
int<lower=0> n_stage;                              // stages after the heads
int<lower=0> n_parent;                             // pairs of a level and one of its parents
array[n_stage, 2] int stages;                      // the levels of each stage, and the parents of each level
array[n_parent] int parents;                       // stage by stage: the first parents, the second, and so on
vector[n_parent] parent_weights;                   // in the same order
int<lower=0> n_spread;                             // the levels of all fields
array[n_spread] int spread_order;                  // where the stages leave each
int<lower=0> n_layout;                             // structured terms
int<lower=0> n_rotation;                           // entries of the matrices that turn fields into periods
array[n_layout, 3] int layouts;                    // each term's levels, fields and periods
vector[n_rotation] rotations;                      // those entries, term by term
int<lower=0> n_structured;                         // effects of structured terms
int<lower=0> n_offsetting;                         // shares that belong to structured terms
array[n_offsetting] int offsetting;                // their positions in the result of `levels_lp`
matrix[n_structured, n_offsetting] effect_offset;  // the overall level of each

// Terms of independent groups
int<lower=0> n_grouped;                            // such terms
int<lower=0> n_local;                              // their effects
int<lower=0> n_local_variance;                     // weights on which the data's variance depends
int<lower=0> n_local_feature;                      // monomials on which the means depend
int<lower=0> n_local_estimate;                     // 1 + n_coef + n_pattern
array[n_grouped, 4] int grouped;                   // as `grouped_lp` reads them
matrix[n_local, n_local_feature] local_shift;      // the mean's regression, in standard deviations
matrix[n_local, n_local_estimate] local_estimate;  // the data's estimate, given 1 and the coefficients
matrix[n_local, n_local_variance] local_variance;  // the variance of that estimate
int<lower=0> local_nnz;                            // entries of the matrix by which it falls with
vector[local_nnz] local_w;                         // the earlier effects: their values,
array[local_nnz] int local_v;                      // their columns,
array[n_local + n_grouped] int local_u;            // and where each row starts, term by term
int<lower=0> n_joint;                              // entries of the prior precisions within groups
matrix[n_joint, n_weight] joint_prior;             // how each depends on the weights
int<lower=0> n_correlation;                        // pairs of effects that share a group
vector[n_correlation] joint_correlation;           // of each pair, in the data's precision

int<lower=0> n_latent;  // effects of all terms

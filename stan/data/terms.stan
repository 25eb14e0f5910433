// Further terms, such as varying intercepts, smooths and trends in time. See functions/terms.stan.
int<lower=0> n_term;          // such terms
int<lower=0> n_effect;        // the effects of them all
array[n_effect] int further;  // where the transforms put each effect
array[n_term, 7] int term;    // as `further_terms_lpdf` reads them

// The fixed matrices of their precisions, and the weights of those
int<lower=0> n_term_part;                 // matrices
array[n_term_part, 2] int term_part;      // each one's entries on the diagonal (1 if equal) and above it
int<lower=0> n_term_diagonal;             // entries on all diagonals
vector[n_term_diagonal] term_diagonal;    // their values
int<lower=0> n_term_link;                 // entries above all diagonals
array[2, n_term_link] int term_link;      // their rows and columns
vector[n_term_link] term_link_value;      // their values
int<lower=0> n_term_factor;               // factors of all weights
array[n_term_factor, 3] int term_factor;  // as `products` reads them
vector[n_term_factor] term_factor_power;  // the power of each

// The sum of their log-determinants
int<lower=0> n_term_log;                  // logarithms of factors
array[n_term_log, 3] int term_log;        // those factors
vector[n_term_log] term_log_power;        // what multiplies each logarithm
int<lower=0> n_term_series;               // Chebyshev series
int<lower=0> n_term_degree;               // the length of the longest
array[n_term_series, 2] int term_series;  // each one's hyperparameter, and whether that has an upper limit
array[n_term_series] vector[n_term_degree] term_logdet;  // as `extended_series` reads them

// Z, as layers that have one entry a row
int<lower=0> n_layer;                           // for each term, the most entries in any row
int<lower=0> n_term_row;                        // n, or 0 without terms
array[n_layer] int layer_weighted;              // whether a layer has any entry other than 1
array[n_layer, n_term_row] int layer_effect;    // each row's position among the effects
array[n_layer] vector[n_term_row] layer_value;  // and its entry

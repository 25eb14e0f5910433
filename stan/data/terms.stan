// Further terms: varying intercepts and slopes, trends in time, and interactions. See functions/terms.stan.
int<lower=0> n_term;
int<lower=0> n_effect;
array[n_term, 9] int term;
array[n_effect] int further;  // where the transforms put each effect
array[n_term] vector[2] term_constants;
int<lower=0> n_term_row;
array[n_term, n_term_row] int term_level;  // each row's position among the effects
array[n_term] vector[n_term_row] term_slope;
int<lower=0> n_term_series;
array[n_term] vector[n_term_series] term_logdet;
// The graph of those that vary over the map, and its Laplacian as it is (1) and scaled (2).
int<lower=0> n_term_area;
int<lower=0> n_term_edge;
array[2, n_term_edge] int term_edge;
array[2] vector[n_term_area] term_diagonal;
array[2] vector[n_term_edge] term_edge_weight;

// The graph of the spatial field, with each pair of neighbours once.
int<lower=1> n_diagonal;
vector[n_diagonal] field_diagonal;  // of the field's precision
int<lower=1> n_edges;
array[n_edges] int node1;
array[n_edges] int node2;
int<lower=1> n_edge_weight;  // 1 if all are equal
vector[n_edge_weight] edge_weight;

// The graph of the spatial field, with each pair of neighbours once.
int<lower=1> n_diagonal;            // its areas
vector[n_diagonal] field_diagonal;  // the diagonal of the field's precision
int<lower=1> n_edges;               // pairs of neighbours
array[n_edges] int node1;           // the first area of each pair
array[n_edges] int node2;           // the second
int<lower=1> n_edge_weight;         // n_edges, or 1 if all weights are equal
vector[n_edge_weight] edge_weight;  // the weight of each pair

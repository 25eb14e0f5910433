// A user's program, fed by the prep_* functions.
functions {
  #include functions/spatial.stan
}
data {
  int<lower=1, upper=3> model_type;  // CAR, SAR or ICAR
  int n;
  vector[2] rho_lims;
  int n_logdet;
  vector[n_logdet] logdet_series;
  vector[2] logdet_window;
  vector[n] M_inv;
  int A_nnz;
  vector[A_nnz] A_w;
  array[A_nnz] int A_v;
  array[n + 1] int A_u;
  int W_nnz;
  vector[W_nnz] W_w;
  array[W_nnz] int W_v;
  array[n + 1] int W_u;
  int n_edges;
  array[n_edges] int node1;
  array[n_edges] int node2;
  vector[n_edges] weight;
}
parameters {
  vector[n] y;
  vector[n] mu;
  real scale;
  real rho;
}
model {
  real logdet = log_determinant_at(rho, rho_lims, logdet_series, logdet_window);
  if (model_type == 1) {
    target += car_normal_lpdf(y | mu, scale, rho, logdet, M_inv, A_w, A_v, A_u);
  } else if (model_type == 2) {
    target += sar_normal_lpdf(y | mu, scale, rho, logdet, W_w, W_v, W_u);
  } else {
    target += icar_normal_lpdf(y | node1, node2, weight);
  }
}

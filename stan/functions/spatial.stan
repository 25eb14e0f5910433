// Densities of spatial fields, for geostanpy's programs and for your own.
// Sparse matrices come in compressed rows (w, v, u), as the prep_* functions give them.

/**
 * Multiply a sparse matrix by a vector.
 *
 * This equals csr_matrix_times_vector, whose gradient takes O(n^2) time on the embedded engine.
 */
vector sparse_times(vector w, array[] int v, array[] int u, vector x) {
  int n = size(u) - 1;
  vector[size(v) + 1] running = append_row(0, cumulative_sum(w .* x[v]));
  return running[u[2 : n + 1]] - running[u[1 : n]];
}

/**
 * Return log|I - rho W| from its Chebyshev series.
 *
 * The result is NaN outside the window, so the sampler never goes where the series is not accurate.
 *
 * @param t      logit((rho - rho_min) / (rho_max - rho_min))
 * @param series the Chebyshev coefficients
 * @param window the interval of t that they cover
 */
real log_determinant(real t, data vector series, data vector window) {
  int terms = rows(series);
  real angle = acos((2 * t - window[1] - window[2]) / (window[2] - window[1]));
  return dot_product(series, cos(angle * linspaced_vector(terms, 0, terms - 1)));
}

/** Return log|I - rho W| from the entries rho_lims, logdet_series and logdet_window of the prep_* data. */
real log_determinant_at(real rho, data vector lims, data vector series, data vector window) {
  return log_determinant(logit((rho - lims[1]) / (lims[2] - lims[1])), series, window);
}

/**
 * The CAR density: normal with precision (diag(M_inv) - rho A) / scale^2.
 *
 * @param logdet log|I - rho C|
 */
real car_normal_lpdf(vector y, vector mu, real scale, real rho, real logdet, data vector M_inv,
                     data vector A_w, array[] int A_v, array[] int A_u) {
  vector[rows(y)] z = y - mu;
  real quadratic = dot_product(z, M_inv .* z - rho * sparse_times(A_w, A_v, A_u, z));
  return 0.5 * (logdet + sum(log(M_inv)) - quadratic / square(scale))
         - rows(y) * (log(scale) + 0.5 * log(2 * pi()));
}

/**
 * The SAR density: (I - rho W)(y - mu) is independent normal noise.
 *
 * @param logdet log|I - rho W|
 */
real sar_normal_lpdf(vector y, vector mu, real scale, real rho, real logdet, data vector W_w,
                     array[] int W_v, array[] int W_u) {
  vector[rows(y)] z = y - mu;
  return logdet + normal_lpdf(z - rho * sparse_times(W_w, W_v, W_u, z) | 0, scale);
}

/** The intrinsic CAR density of unit scale, up to a constant. The caller must fix the level of phi. */
real icar_normal_lpdf(vector phi, array[] int node1, array[] int node2, data vector weight) {
  return -0.5 * dot_product(weight, square(phi[node1] - phi[node2]));
}

/** Return z' (diag(M_inv) - rho A) z, with each pair of neighbours in A listed once. */
real car_quadratic(vector z, real rho, data vector M_inv, array[] int node1, array[] int node2,
                   data vector weight) {
  return dot_product(M_inv, square(z)) - 2 * rho * dot_product(weight .* z[node1], z[node2]);
}

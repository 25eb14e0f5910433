// Densities of latent fields of mean zero, up to constants. A graph comes as its pairs of neighbours, each
// once, with a weight for each pair or one for all. These functions need spatial.stan.

/** Evaluate a Chebyshev series in the logit of x: its limits, the logits that it covers, its coefficients. */
real series_at(real x, data vector series) {
  return log_determinant(log(x - series[1]) - log(series[2] - x), series[5 : rows(series)], series[3 : 4]);
}

/** Return z' (diag(diagonal) - rho A) z. */
real quadratic(vector z, data vector diagonal, real rho, array[] int node1, array[] int node2,
               data vector weight) {
  if (rows(weight) == 1) {
    return dot_product(diagonal, square(z)) - 2 * rho * weight[1] * dot_product(z[node1], z[node2]);
  }
  return car_quadratic(z, rho, diagonal, node1, node2, weight);
}

/** Normal with precision (diag(M_inv) - rho A) / scale^2. `logdet` is the series of log|I - rho C|. */
real car_field_lpdf(vector phi, real scale, real rho, data vector logdet, data vector M_inv,
                    array[] int node1, array[] int node2, data vector weight) {
  return 0.5 * series_at(rho, logdet) - rows(phi) * log(scale)
         - 0.5 * quadratic(phi, M_inv, rho, node1, node2, weight) / square(scale);
}

/** Normal with precision (rho (diag(degree) - A) + (1 - rho) I) / scale^2. */
real leroux_field_lpdf(vector phi, real scale, real rho, data vector logdet, data vector degree,
                       array[] int node1, array[] int node2, data vector weight) {
  real form = rho * quadratic(phi, degree, 1, node1, node2, weight) + (1 - rho) * dot_self(phi);
  return 0.5 * series_at(rho, logdet) - rows(phi) * log(scale) - 0.5 * form / square(scale);
}

/** Normal with precision (diag(diagonal) - A) / scale^2, which penalises only `rank` directions. */
real icar_field_lpdf(vector phi, real scale, int rank, data vector diagonal, array[] int node1,
                     array[] int node2, data vector weight) {
  return -rank * log(scale) - 0.5 * quadratic(phi, diagonal, 1, node1, node2, weight) / square(scale);
}

/** (I - rho W) phi is independent normal noise. */
real sar_field_lpdf(vector phi, real scale, real rho, data vector logdet, data vector W_w, array[] int W_v,
                    array[] int W_u) {
  return series_at(rho, logdet) - rows(phi) * log(scale)
         - 0.5 * dot_self(phi - rho * sparse_times(W_w, W_v, W_u, phi)) / square(scale);
}

/** Independent normal noise. */
real noise_lpdf(vector theta, real scale) {
  return -rows(theta) * log(scale) - 0.5 * dot_self(theta) / square(scale);
}

/** Independent normal values, each of its own precision. */
real shrunk_lpdf(vector z, vector precision) {
  return 0.5 * sum(log(precision)) - 0.5 * dot_product(precision, square(z));
}

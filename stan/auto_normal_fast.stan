// Gaussian CAR and SAR models from sufficient statistics: a gradient costs O(p^2), whatever the map's size.
//
// The quadratic form of the likelihood is v' (G0 + rho G1 + rho^2 G2) v. Here v is 1 and the distance of the
// coefficients from least squares, in an orthonormal basis of the covariates, which keeps the sums accurate.
functions {
  #include functions/all.stan
}
data {
  #include blocks/coefficient_data.stan
  #include blocks/dependence_data.stan
  int<lower=0> n_observed;
  real logdet_power;  // 1/2 for CAR, 1 for SAR
  vector[p] coef_per_rho;
  vector[p] least_squares;
  matrix[p, p] to_basis;
  matrix[p + 1, p + 1] G0;
  matrix[p + 1, p + 1] G1;
  matrix[p + 1, p + 1] G2;
}
parameters {
  vector[n_hyper] hyper_raw;
  vector[p] coef_raw;
}
model {
  #include blocks/hyper.stan
  #include blocks/dependence.stan
  real group_level = 0;
  #include blocks/coefficients.stan
  vector[p + 1] v = rep_vector(1, p + 1);
  if (p > 0) {
    v = append_row(to_basis * (coef - least_squares), 1);
    target += -0.5 * dot_self((coef + rho * coef_per_rho - coef_prior_mean) ./ coef_prior_sd);
  }
  real quadratic = dot_product(v, G0 * v + rho * (G1 * v + rho * (G2 * v)));
  target += logdet_power * logdet - n_observed * log(scale) - 0.5 * quadratic / square(scale);
}

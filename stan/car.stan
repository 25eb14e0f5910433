// Counts with a latent CAR field: phi is normal with precision (diag(M_inv) - rho A) / scale^2.
functions {
  #include functions/all.stan
}
data {
  #include blocks/coefficient_data.stan
  #include blocks/predictor_data.stan
  #include blocks/outcome_data.stan
  #include blocks/dependence_data.stan
  #include blocks/field_data.stan
  matrix[n_mode, 4] mode_exact;
  matrix[n_mode, 2] mode_scaled;
  vector[n] M_inv;
  int<lower=0> n_edges;
  array[n_edges] int node1;
  array[n_edges] int node2;
  vector[n_edges] weight;
}
parameters {
  #include blocks/parameters.stan
  vector[n] field_raw;
}
model {
  #include blocks/hyper.stan
  #include blocks/dependence.stan
  #include blocks/group_level.stan
  #include blocks/coefficients.stan
  vector[n_group_driver] group_driver = driver;
  #include blocks/predictor.stan

  vector[n] field_precision = data_precision + prior_precision / square(scale);
  vector[n_mode] log_stretch;
  if (n_mode > 0) {
    log_stretch = auto_stretch(scale, rho, mode_exact, mode_scaled);
  }
  #include blocks/field.stan
  vector[n] phi = field - level_shift * field_level;
  target += 0.5 * logdet - n * log(scale)
            - 0.5 * car_quadratic(phi, rho, M_inv, node1, node2, weight) / square(scale);

  eta += phi;
  #include blocks/dispersion.stan
  #include blocks/outcome.stan
}

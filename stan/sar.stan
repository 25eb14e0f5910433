// Counts with a latent SAR field: (I - rho W) phi is independent normal noise.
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
  int<lower=0> W_nnz;
  vector[W_nnz] W_w;
  array[W_nnz] int W_v;
  array[n + 1] int W_u;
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
  target += logdet - n * log(scale)
            - 0.5 * dot_self(phi - rho * sparse_times(W_w, W_v, W_u, phi)) / square(scale);

  eta += phi;
  #include blocks/dispersion.stan
  #include blocks/outcome.stan
}

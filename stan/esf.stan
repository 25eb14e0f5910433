// A spatial filter, EV * beta_ev, under the regularised horseshoe of Piironen and Vehtari (2017).
functions {
  #include functions/all.stan
}
data {
  #include blocks/coefficient_data.stan
  #include blocks/predictor_data.stan
  #include blocks/outcome_data.stan
  int<lower=1> n_ev;
  matrix[n, n_ev] EV;
  vector[n_ev] ev_precision;  // from the data
  matrix[n_ev, n_feature + p] ev_pull;
  real<lower=0> global_scale;
  real<lower=0> slab_df;
  real<lower=0> slab_scale;
}
parameters {
  #include blocks/parameters.stan
  vector[n_ev] ev_raw;
  vector[n_ev] local_raw;  // log of the half-Cauchy local scales
  real global_raw;         // log of the half-Cauchy global scale, in units of global_scale * sigma
  real slab_raw;           // log of the inverse gamma variable, standardised
}
model {
  #include blocks/hyper.stan
  #include blocks/dispersion.stan
  real field_level = 0;
  #include blocks/group_level.stan
  #include blocks/coefficients.stan

  real log_slab = slab_raw * sqrt(2 / slab_df);
  real log_global = global_raw + log(global_scale);
  if (family <= 2) {
    log_global += log(dispersion);
  }
  target += sum(local_raw - log1p_exp(2 * local_raw)) + global_raw - log1p_exp(2 * global_raw)
            - 0.5 * slab_df * (log_slab + exp(-log_slab));
  vector[n_ev] shrinkage = exp(-2 * (log_global + local_raw)) + exp(-log_slab) / square(slab_scale);
  vector[n_ev] ev_sd = rescale_lp(rep_vector(1, n_ev), ev_precision + shrinkage);
  vector[n_ev] beta_ev = ev_sd .* (ev_raw + ev_sd .* (ev_pull * driver));
  target += 0.5 * sum(log(shrinkage)) - 0.5 * dot_product(shrinkage, square(beta_ev));

  vector[n_group_driver] group_driver = append_row(driver, beta_ev);
  #include blocks/predictor.stan
  eta += EV * beta_ev;
  #include blocks/outcome.stan
}

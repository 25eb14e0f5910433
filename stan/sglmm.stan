// The sparse SGLMM of Hughes and Haran (2013), in a Moran basis that diagonalises its prior.
//
// The hyperparameters are log(tau_s) and log(tau_h). The latter is the error precision of Gaussian data, and
// otherwise that of optional heterogeneity effects, which share the basis and so add to its variances.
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
  vector[n_ev] roughness;       // the diagonal of EV' (D - A) EV
  matrix[n_ev, n_ev] rotation;  // to axes on which the likelihood is diagonal too
  vector[2] tau_s_prior;
  vector[2] tau_h_prior;
}
parameters {
  #include blocks/parameters.stan
  vector[n_ev] ev_raw;
}
model {
  #include blocks/hyper.stan
  real dispersion = 1;
  real nu = 1;
  vector[n_ev] shrinkage = exp(hyper[1]) * roughness;
  target += log_gamma(hyper[1], tau_s_prior);
  if (n_hyper == 2) {
    target += log_gamma(hyper[2], tau_h_prior);
    if (family == 1) {
      dispersion = exp(-0.5 * hyper[2]);
    } else {
      shrinkage = inv(inv(shrinkage) + exp(-hyper[2]));
    }
  }
  real field_level = 0;
  #include blocks/group_level.stan
  #include blocks/coefficients.stan
  vector[n_group_driver] group_driver = driver;
  #include blocks/predictor.stan

  vector[n_ev] ev_sd = rescale_lp(rep_vector(1, n_ev), ev_precision + square(rotation') * shrinkage);
  vector[n_ev] beta_ev = rotation * (ev_sd .* (ev_raw + ev_sd .* (ev_pull * driver)));
  target += 0.5 * sum(log(shrinkage)) - 0.5 * dot_product(shrinkage, square(beta_ev));

  eta += EV * beta_ev;
  #include blocks/outcome.stan
}

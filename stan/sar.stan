// A latent simultaneous autoregression: (I - sar_rho W) phi is independent normal noise of scale sar_scale.
functions {
  #include functions/all.stan
}
data {
  #include data/priors.stan
  #include data/rows.stan
  #include data/outcome.stan
  #include data/terms.stan
  #include data/measurement.stan
  #include data/transforms.stan
  int<lower=6> n_logdet;      // the length of the next
  vector[n_logdet] logdet;    // the series of log|I - rho W|
  int<lower=0> W_nnz;         // entries of W, in compressed rows
  vector[W_nnz] W_w;          // their values
  array[W_nnz] int W_v;       // their columns
  array[n_area + 1] int W_u;  // where each row starts
}
parameters {
  vector[n_free] hyper_raw;
  vector[n_coef] coef_raw;
  vector[n_raw] effect_raw;
  array[n_me] vector[n_area + 1] me_raw;
}
transformed parameters {
  vector[n_hyper] hyper
    = hyperparameters_lp(affine(hyper_center, hyper_root, hyper_raw), hyper_kind, hyper_limits);
  real sar_scale = hyper[1];
  real sar_rho = hyper[2];
  vector[n_area] phi;
  vector[n_shape] shape = tail(hyper, n_shape);  // the family's parameters, such as sigma
  real intercept = 0;
  vector[p] beta;
  vector[n_effect] effect;  // of further terms
  array[n_me] vector[n_area] x_true;
  vector[n_me] mu_x_true;

  {
    #include transforms/first.stan
    #include transforms/second.stan
    phi = head(latent, n_area);
  }
}
model {
  // Priors. To change one, write it in place of `prior(...)`.
  if (has_intercept) intercept ~ prior(intercept_prior);
  if (p > 0) beta ~ coefficient_prior(beta_prior);
  sar_scale ~ prior(hyper_prior[1]);
  sar_rho ~ prior(hyper_prior[2]);
  for (k in 3 : n_hyper) hyper[k] ~ prior(hyper_prior[k]);

  // The field.
  phi ~ sar_field(sar_scale, sar_rho, logdet, W_w, W_v, W_u);

  // The linear predictor, with any further terms and covariates measured with error.
  vector[n] eta = eta_offset + intercept + phi[area];
  if (p > 0) eta += X * beta;
  if (n_term > 0) {
    effect ~ further_terms(hyper, products(hyper, term_factor, term_factor_power, n_term_part), term,
                           term_part, term_diagonal, term_link, term_link_value);
    target += 0.5 * further_determinants(hyper, term_log, term_log_power, term_series, term_logdet);
    eta += by_row(effect, layer_weighted, layer_effect, layer_value);
  }
  if (n_me > 0) {
    mu_x_true ~ coefficient_prior(me_location_prior);
    x_true ~ true_values(mu_x_true, hyper, me, me_survey, me_logdet, me_M_inv, me_edge, me_edge_weight);
    eta += true_less_estimated(x_true, beta, area, me, me_survey, lag_w, lag_v, lag_u);
  }

  // The likelihood.
  if (n_observed > 0) y ~ outcome(family, eta[observed], trials, shape);
  if (n_censored > 0) {
    target += within_range(censor_range, family, eta[censored], censored_trials, shape);
  }
}

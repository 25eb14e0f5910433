// A spatial filter, EV * beta_ev, under the regularised horseshoe of Piironen and Vehtari (2017).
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
  int<lower=1> n_ev;                   // map patterns
  matrix[n_area, n_ev] EV;             // their values
  real<lower=0> global_scale;          // the horseshoe's global scale
  real<lower=0> slab_df;               // the degrees of freedom of its slab
  real<lower=0> slab_scale;            // the scale of its slab
  vector[n_ev] ev_precision;           // for the transforms: each coefficient's precision from the data
  matrix[n_ev, n_regressor] ev_shift;  // and the regression of its precision times its mean
}
parameters {
  vector[n_free] hyper_raw;
  vector[n_coef] coef_raw;
  vector[n_raw] effect_raw;
  array[n_me] vector[n_area + 1] me_raw;
  vector[n_ev] ev_raw;
  vector[n_ev] local_raw;
  real global_raw;
  real slab_raw;
}
transformed parameters {
  vector[n_hyper] hyper
    = hyperparameters_lp(affine(hyper_center, hyper_root, hyper_raw), hyper_kind, hyper_limits);
  vector[n_ev] local_scale = exp(local_raw);
  real global_unit = family <= 2 ? global_scale * hyper[n_hyper - n_shape + 1] : global_scale;  // times sigma
  real global_shrinkage = global_unit * exp(global_raw);
  real slab_variance = square(slab_scale) * exp(slab_raw * sqrt(2 / slab_df));
  vector[n_ev] shrinkage = inv_square(global_shrinkage * local_scale) + inv(slab_variance);
  vector[n_ev] beta_ev;
  vector[n_shape] shape = tail(hyper, n_shape);  // the family's parameters, such as sigma
  real intercept = 0;
  vector[p] beta;
  vector[n_effect] effect;  // of further terms
  array[n_me] vector[n_area] x_true;
  vector[n_me] mu_x_true;

  {
    #include transforms/first.stan
    beta_ev = patterns_lp(ev_raw, ev_precision + shrinkage, ev_shift * regressor);
    coef[n_coef + 1 : n_coef + n_ev] = beta_ev;
    #include transforms/second.stan
  }
}
model {
  // Priors. To change one, write it in place of `prior(...)`.
  if (has_intercept) intercept ~ prior(intercept_prior);
  if (p > 0) beta ~ coefficient_prior(beta_prior);
  for (k in 1 : n_hyper) hyper[k] ~ prior(hyper_prior[k]);

  // The horseshoe.
  local_scale ~ cauchy(0, 1);
  global_shrinkage ~ cauchy(0, global_unit);
  slab_variance ~ inv_gamma(slab_df / 2, slab_df / 2 * square(slab_scale));
  target += sum(local_raw) + log(global_shrinkage) + log(slab_variance);  // the Jacobians of those three
  beta_ev ~ shrunk(shrinkage);

  // The linear predictor, with any further terms and covariates measured with error.
  vector[n] eta = eta_offset + intercept + (EV * beta_ev)[area];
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

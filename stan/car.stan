// A latent conditional autoregression: phi is normal with precision (diag(M_inv) - car_rho A) / car_scale^2,
// or in Leroux's model (car_rho (D - A) + (1 - car_rho) I) / car_scale^2.
functions {
  #include functions/all.stan
}
data {
  #include data/priors.stan
  #include data/rows.stan
  #include data/outcome.stan
  #include data/graph.stan
  #include data/terms.stan
  #include data/measurement.stan
  #include data/transforms.stan
  int<lower=0, upper=1> leroux;  // whether the field is Leroux's
  int<lower=6> n_logdet;         // the length of the next
  vector[n_logdet] logdet;       // the series of the precision's log-determinant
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
  real car_scale = hyper[1];
  real car_rho = hyper[2];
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
  car_scale ~ prior(hyper_prior[1]);
  car_rho ~ prior(hyper_prior[2]);
  for (k in 3 : n_hyper) hyper[k] ~ prior(hyper_prior[k]);

  // The field.
  if (leroux) {
    phi ~ leroux_field(car_scale, car_rho, logdet, field_diagonal, node1, node2, edge_weight);
  } else {
    phi ~ car_field(car_scale, car_rho, logdet, field_diagonal, node1, node2, edge_weight);
  }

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

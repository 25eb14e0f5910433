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
  int<lower=1> n_ev;
  matrix[n_area, n_ev] EV;
  real<lower=0> global_scale;
  real<lower=0> slab_df;
  real<lower=0> slab_scale;
  vector[n_ev] ev_precision;  // for the transforms, like the next
  matrix[n_ev, n_driver] ev_pull;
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

  // From the sampler's coordinates to the model's own. Nothing in this block changes the posterior.
  {
    vector[n_driver] driver = drivers(hyper_raw, coef_raw, effect_raw, features, lead);
    vector[n_weight] weight = products(hyper, factors, n_weight);
    vector[n_move] move = levels_lp(coef_raw, weight, share_precision, share_owner, level_constants);
    vector[n_coef] coef;
    if (n_coef > 0) coef = coef_shift * driver + coef_move * move;
    beta_ev = patterns_lp(ev_raw, ev_precision + shrinkage, ev_pull * driver);
    vector[n_structured] u;
    if (n_scaled > 0) {
      vector[n_scaled] z = scaled_lp(effect_raw, driver, weight, effect_shift, effect_pull, data_variance,
                                     prior_precision, sums, correction);
      vector[n_spread] x = spread(z, n_spread, heads, head_roots, stages, parents, parent_weights);
      u = rotate(x[spread_order], n_structured, layouts, rotations);
      if (n_given > 0) u -= effect_given * move[given];
    }
    vector[n_latent] latent = independent_lp(u, effect_raw, append_row(coef, beta_ev), driver, weight,
                                             independent, local_variance, local_shift, local_pull, local_w,
                                             local_v, local_u);
    if (has_intercept) intercept = coef[1];
    if (p > 0) beta = segment(coef, has_intercept + 1, p);
    if (n_effect > 0) effect = latent[further];
    for (j in 1 : n_me) {
      vector[n_area + 1] both
        = true_values_lp(me_raw[j], hyper, me[j], me_survey[j], me_guide[j], me_constants[j]);
      x_true[j] = head(both, n_area);
      mu_x_true[j] = both[n_area + 1];
    }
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
    effect ~ further_terms(hyper, term, term_constants, term_logdet, term_edge, term_diagonal,
                           term_edge_weight);
    eta += by_row(effect, term, term_level, term_slope);
  }
  if (n_me > 0) {
    mu_x_true ~ coefficient_prior(me_location_prior);
    x_true ~ true_values(mu_x_true, hyper, me, me_survey, me_logdet, me_M_inv, me_edge, me_edge_weight);
    eta += true_less_estimated(x_true, beta, area, me, me_survey, lag_w, lag_v, lag_u);
  }

  // The likelihood.
  if (n_observed > 0) y ~ outcome(family, eta[observed], trials, shape);
  if (n_censored > 0) target += within_range(censor_range, family, eta[censored], censored_trials, shape);
}

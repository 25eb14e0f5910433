// Gaussian CAR and SAR models with missing outcomes, further terms or covariates measured with error.
// Without these, auto_normal_fast.stan gives the same posterior at a cost that does not grow with n.
functions {
  #include functions/all.stan
}
data {
  #include data/priors.stan
  #include data/rows.stan
  #include data/terms.stan
  #include data/measurement.stan
  #include data/transforms.stan
  int<lower=1, upper=3> model_type;  // 1 CAR, 2 spatial error, 3 spatial lag
  int<lower=0, upper=1> use_outcome;
  vector[n] y;  // with a guess at each missing value
  vector[n] M_inv;
  int<lower=6> n_logdet;
  vector[n_logdet] logdet;  // the series of log|I - rho W|
  int<lower=0> W_nnz;
  vector[W_nnz] W_w;
  array[W_nnz] int W_v;
  array[n_area + 1] int W_u;
  int<lower=0> n_missing;
  array[n_missing] int missing;
  vector[n_missing] missing_sd;  // for the transforms, like the rest
  matrix[n_missing, n_driver] missing_shift;
  vector[n_coef] coef_per_rho;
}
parameters {
  vector[n_free] hyper_raw;
  vector[n_coef] coef_raw;
  vector[n_raw] effect_raw;
  array[n_me] vector[n_area + 1] me_raw;
  vector[n_missing] missing_raw;
}
transformed parameters {
  vector[n_hyper] hyper
    = hyperparameters_lp(affine(hyper_center, hyper_root, hyper_raw), hyper_kind, hyper_limits);
  real scale = hyper[1];
  real rho = hyper[2];
  vector[n_missing] y_missing;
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
    if (n_coef > 0) coef += rho * coef_per_rho;
    vector[n_structured] u;
    if (n_scaled > 0) {
      vector[n_scaled] z = scaled_lp(effect_raw, driver, weight, effect_shift, effect_pull, data_variance,
                                     prior_precision, sums, correction);
      vector[n_spread] x = spread(z, n_spread, heads, head_roots, stages, parents, parent_weights);
      u = rotate(x[spread_order], n_structured, layouts, rotations);
      if (n_given > 0) u -= effect_given * move[given];
    }
    vector[n_latent] latent = independent_lp(u, effect_raw, coef, driver, weight, independent, local_variance,
                                             local_shift, local_pull, local_w, local_v, local_u);
    if (has_intercept) intercept = coef[1];
    if (p > 0) beta = segment(coef, has_intercept + 1, p);
    if (n_effect > 0) effect = latent[further];
    if (n_missing > 0) {
      y_missing = y[missing] + missing_shift * driver + missing_sd .* widened_lp(missing_raw, scale);
    }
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
  scale ~ prior(hyper_prior[1]);
  rho ~ prior(hyper_prior[2]);
  for (k in 3 : n_hyper) hyper[k] ~ prior(hyper_prior[k]);

  // The linear predictor, with any further terms and covariates measured with error.
  vector[n] eta = eta_offset + intercept;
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
  vector[n] complete = y;
  if (n_missing > 0) complete[missing] = y_missing;
  if (use_outcome) {
    if (model_type == 1) {
      complete ~ car_normal(eta, scale, rho, series_at(rho, logdet), M_inv, W_w, W_v, W_u);
    } else if (model_type == 2) {
      complete ~ sar_normal(eta, scale, rho, series_at(rho, logdet), W_w, W_v, W_u);
    } else {
      vector[n] residual = complete - rho * sparse_times(W_w, W_v, W_u, complete) - eta;
      target += series_at(rho, logdet) + noise_lpdf(residual | scale);
    }
  }
}

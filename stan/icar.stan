// An intrinsic autoregression phi, and in the BYM and BYM2 models independent noise theta.
//
// phi sums to exactly zero on the largest connected component. Its mean on each further component of two or
// more areas is alpha_phi, and an island is independent. The graph's weights include the components' scale
// factors.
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
  int<lower=1, upper=3> model_type;        // 1 ICAR, 2 BYM, 3 BYM2
  int<lower=0> n_component;                // connected components of two or more areas, but the largest
  matrix[n_area, n_component] member;      // indicates the areas of each
  matrix[n_component, 3] alpha_phi_prior;  // the priors of their intercepts
  int<lower=0, upper=2> blend;             // for the transforms, like the rest: see `blend_lp`
  real<lower=0> shear;                     // likewise
  int<lower=0> theta_start;                // the position of theta among all effects
}
parameters {
  vector[n_free] hyper_raw;
  vector[n_coef] coef_raw;
  vector[n_raw] effect_raw;
  array[n_me] vector[n_area + 1] me_raw;
}
transformed parameters {
  vector[n_hyper] hyper
    = hyperparameters_lp(blend_lp(affine(hyper_center, hyper_root, hyper_raw), blend, shear),
                         hyper_kind, hyper_limits);
  real spatial_scale = hyper[1];
  real rho = model_type == 3 ? hyper[2] : 1;  // phi's share of the variance, in BYM2
  real theta_scale = model_type == 1 ? 0 : model_type == 2 ? hyper[2] : spatial_scale * sqrt(1 - rho);
  vector[n_area] phi;
  vector[model_type > 1 ? n_area : 0] theta;
  vector[n_component] alpha_phi;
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
    if (model_type > 1) theta = segment(latent, theta_start, n_area);
    if (n_component > 0) {
      alpha_phi = tail(coef, n_component);
      phi += member * alpha_phi;
    }
  }
}
model {
  // Priors. To change one, write it in place of `prior(...)`.
  if (has_intercept) intercept ~ prior(intercept_prior);
  if (p > 0) beta ~ coefficient_prior(beta_prior);
  if (n_component > 0) alpha_phi ~ coefficient_prior(alpha_phi_prior);
  spatial_scale ~ prior(hyper_prior[1]);
  if (model_type == 2) theta_scale ~ prior(hyper_prior[2]);
  if (model_type == 3) rho ~ prior(hyper_prior[2]);
  for (k in min(model_type, 2) + 1 : n_hyper) hyper[k] ~ prior(hyper_prior[k]);

  // The field, less the intercepts of its components, and the noise.
  vector[n_area] centred = phi;
  if (n_component > 0) centred -= member * alpha_phi;
  centred ~ icar_field(spatial_scale * sqrt(rho), n_area - 1 - n_component, field_diagonal, node1, node2,
                       edge_weight);
  if (model_type > 1) theta ~ noise(theta_scale);

  // The linear predictor, with any further terms and covariates measured with error.
  vector[n] eta = eta_offset + intercept + phi[area];
  if (p > 0) eta += X * beta;
  if (model_type > 1) eta += theta[area];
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

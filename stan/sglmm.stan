// The sparse SGLMM of Hughes and Haran (2013): beta_ev is normal with precision tau_s EV' (D - A) EV.
//
// tau_h is the error precision of Gaussian data, and otherwise that of optional heterogeneity effects, which
// share the basis and so add to its variances.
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
  int<lower=1> n_ev;                    // map patterns
  matrix[n_area, n_ev] EV;              // their values
  matrix[n_ev, n_ev] axes;              // the eigenvectors of EV' (D - A) EV
  vector[n_ev] roughness;               // and its eigenvalues
  int<lower=0, upper=1> heterogeneity;  // whether there are heterogeneity effects
  vector[n_ev] ev_precision;            // for the transforms: each coefficient's precision from the data
  matrix[n_ev, n_regressor] ev_shift;   // the regression of its precision times its mean
  matrix[n_ev, n_ev] ev_axes;           // and the axes on which the likelihood is diagonal too
}
parameters {
  vector[n_free] hyper_raw;
  vector[n_coef] coef_raw;
  vector[n_raw] effect_raw;
  array[n_me] vector[n_area + 1] me_raw;
  vector[n_ev] ev_raw;
}
transformed parameters {
  vector[n_hyper] hyper
    = hyperparameters_lp(affine(hyper_center, hyper_root, hyper_raw), hyper_kind, hyper_limits);
  real tau_s = hyper[1];
  real tau_h = family == 1 || heterogeneity ? hyper[2] : 0;
  vector[n_ev] shrinkage = heterogeneity ? inv(inv(tau_s * roughness) + inv(tau_h)) : tau_s * roughness;
  vector[n_ev] beta_ev;
  vector[n_shape] shape = rep_vector(inv_sqrt(tau_h), n_shape);  // sigma, for Gaussian data
  real intercept = 0;
  vector[p] beta;
  vector[n_effect] effect;  // of further terms
  array[n_me] vector[n_area] x_true;
  vector[n_me] mu_x_true;

  {
    #include transforms/first.stan
    vector[n_ev] on_axes
      = ev_axes * patterns_lp(ev_raw, ev_precision + square(ev_axes') * shrinkage, ev_shift * regressor);
    beta_ev = axes * on_axes;
    coef[n_coef + 1 : n_coef + n_ev] = on_axes;
    #include transforms/second.stan
  }
}
model {
  // Priors. To change one, write it in place of `prior(...)`.
  if (has_intercept) intercept ~ prior(intercept_prior);
  if (p > 0) beta ~ coefficient_prior(beta_prior);
  tau_s ~ prior(hyper_prior[1]);
  if (family == 1 || heterogeneity) tau_h ~ prior(hyper_prior[2]);
  for (k in 2 + (family == 1 || heterogeneity) : n_hyper) hyper[k] ~ prior(hyper_prior[k]);

  // The patterns' coefficients, which are independent on the axes.
  target += shrunk_lpdf(axes' * beta_ev | shrinkage);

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

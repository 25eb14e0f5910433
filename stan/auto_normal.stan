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
  int<lower=1, upper=3> model_type;              // 1 CAR, 2 spatial error, 3 spatial lag
  int<lower=0, upper=1> use_outcome;             // 0 to sample the prior alone
  vector[n] y;                                   // the outcomes, with a guess at each missing one
  vector[n] M_inv;                               // the diagonal of a CAR's precision
  int<lower=6> n_logdet;                         // the length of the next
  vector[n_logdet] logdet;                       // the series of log|I - rho W|
  int<lower=0> W_nnz;                            // entries of W, in compressed rows
  vector[W_nnz] W_w;                             // their values
  array[W_nnz] int W_v;                          // their columns
  array[n + 1] int W_u;                          // where each row starts
  int<lower=0> n_missing;                        // missing outcomes
  array[n_missing] int missing;                  // their positions
  vector[n_missing] missing_sd;                  // for the transforms: their sds at unit scale
  matrix[n_missing, n_regressor] missing_shift;  // the regression of their means
  vector[n_coef] coef_per_rho;                   // and how least squares moves with rho, in a lag model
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

  {
    #include transforms/first.stan
    if (n_coef > 0) coef += rho * coef_per_rho;
    #include transforms/second.stan
    if (n_missing > 0) {
      y_missing = y[missing] + missing_shift * regressor + missing_sd .* widened_lp(missing_raw, scale);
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

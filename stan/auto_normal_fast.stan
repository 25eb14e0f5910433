// Gaussian CAR and SAR models from sufficient statistics: a gradient costs O(p^2), whatever the map's size.
//
// The quadratic form of the likelihood is v' (G0 + rho G1 + rho^2 G2) v. Here v is 1 and the distance of the
// coefficients from least squares, in an orthonormal basis of the covariates, which keeps the sums accurate.
functions {
  #include functions/all.stan
}
data {
  #include data/priors.stan
  #include data/transforms.stan
  int<lower=0> n_observed;            // rows, or 0 to sample the prior alone
  int<lower=6> n_logdet;              // the length of the next
  vector[n_logdet] logdet;            // the series of log|I - rho W|
  real logdet_power;                  // 1/2 for CAR, 1 for SAR
  vector[n_coef] least_squares;       // the coefficients' estimate at rho = 0
  vector[n_coef] coef_per_rho;        // how least squares moves with rho, in a lag model
  matrix[n_coef, n_coef] to_basis;    // turns coefficients into those of the orthonormal basis
  matrix[n_coef + 1, n_coef + 1] G0;  // the quadratic form at rho = 0
  matrix[n_coef + 1, n_coef + 1] G1;  // its coefficient of rho
  matrix[n_coef + 1, n_coef + 1] G2;  // and of rho^2
}
parameters {
  vector[n_free] hyper_raw;
  vector[n_coef] coef_raw;
}
transformed parameters {
  vector[n_hyper] hyper
    = hyperparameters_lp(affine(hyper_center, hyper_root, hyper_raw), hyper_kind, hyper_limits);
  real scale = hyper[1];
  real rho = hyper[2];
  real intercept = 0;
  vector[p] beta;
  vector[n_coef] coef;  // both of those

  // From the sampler's coordinates to the model's own. Nothing in this block changes the posterior.
  if (n_coef > 0) {
    vector[n_weight] weight = products(hyper, factors, factor_power, n_weight);
    coef = coef_shift * regressors(hyper_raw, coef_raw, coef_raw, features, leading) + rho * coef_per_rho
           + coef_step * levels_lp(coef_raw, weight, share_precision, share_owner, level_constants);
    if (has_intercept) intercept = coef[1];
    if (p > 0) beta = tail(coef, p);
  }
}
model {
  // Priors. To change one, write it in place of `prior(...)`.
  if (has_intercept) intercept ~ prior(intercept_prior);
  if (p > 0) beta ~ coefficient_prior(beta_prior);
  scale ~ prior(hyper_prior[1]);
  rho ~ prior(hyper_prior[2]);

  // The likelihood.
  vector[n_coef + 1] v = rep_vector(1, n_coef + 1);
  if (n_coef > 0) v = append_row(to_basis * (coef - least_squares - rho * coef_per_rho), 1);
  real form = dot_product(v, G0 * v + rho * (G1 * v + rho * (G2 * v)));
  target += logdet_power * series_at(rho, logdet) - n_observed * log(scale) - 0.5 * form / square(scale);
}

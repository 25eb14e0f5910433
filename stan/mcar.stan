// Several outcomes with correlated CAR or Leroux fields. The columns of phi, one an outcome, have the
// covariance Sigma (x) inv(Q), where Q is the precision of car.stan at unit scale, and Sigma has the standard
// deviations car_scale and the correlations cor.
functions {
  #include functions/all.stan

  /** Return the Cholesky factor of a correlation matrix, from its partial correlations, column by column. */
  matrix correlation_root(vector partial, int count) {
    matrix[count, count] root = rep_matrix(0, count, count);
    vector[count] left = rep_vector(1, count);
    int k = 0;
    for (j in 1 : count) {
      root[j, j] = sqrt(left[j]);
      for (i in j + 1 : count) {
        k += 1;
        root[i, j] = partial[k] * sqrt(left[i]);
        left[i] *= 1 - square(partial[k]);
      }
    }
    return root;
  }
}
data {
  #include data/priors.stan
  #include data/rows.stan
  #include data/outcome.stan
  #include data/graph.stan
  #include data/terms.stan
  #include data/measurement.stan
  #include data/transforms.stan
  int<lower=0, upper=1> leroux;        // whether the fields are Leroux's
  int<lower=6> n_logdet;               // the length of the next
  vector[n_logdet] logdet;             // the series of Q's log-determinant
  int<lower=2> n_outcome;              // outcomes
  int<lower=1> n_pair;                 // pairs of outcomes
  array[n] int cell;                   // each row's position in phi, column by column
  matrix[n_outcome, n_outcome] unmix;  // for the transforms: the inverse of `mix` at the peak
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
  real car_rho = hyper[1];
  vector[n_outcome] car_scale = segment(hyper, 2, n_outcome);
  matrix[n_outcome, n_outcome] cor_root = correlation_root(segment(hyper, n_outcome + 2, n_pair), n_outcome);
  matrix[n_outcome, n_outcome] cor = cor_root * cor_root';
  matrix[n_outcome, n_outcome] whiten = mdivide_left_tri_low(cor_root, diag_matrix(inv(car_scale)));
  matrix[n_area, n_outcome] phi;
  vector[n_shape] shape = tail(hyper, n_shape);  // the family's parameters, such as sigma
  real intercept = 0;
  vector[p] beta;
  vector[n_effect] effect;  // of further terms
  array[n_me] vector[n_area] x_true;
  vector[n_me] mu_x_true;

  {
    #include transforms/first.stan
    // The fields were built for the correlations at the peak. A shear, of Jacobian 1, gives them their own.
    matrix[n_outcome, n_outcome] mix
      = diag_post_multiply(diag_pre_multiply(car_scale, cor_root), inv(car_scale .* diagonal(cor_root)));
    u[1 : n_area * n_outcome]
      = to_vector(to_matrix(head(u, n_area * n_outcome), n_area, n_outcome) * (mix * unmix)');
    #include transforms/second.stan
    phi = to_matrix(head(latent, n_area * n_outcome), n_area, n_outcome);
  }
}
model {
  // Priors. To change one, write it in place of `prior(...)`.
  if (has_intercept) intercept ~ prior(intercept_prior);
  if (p > 0) beta ~ coefficient_prior(beta_prior);
  car_rho ~ prior(hyper_prior[1]);
  for (j in 1 : n_outcome) car_scale[j] ~ prior(hyper_prior[1 + j]);
  // Next come the partial correlations, whose beta priors make up the LKJ prior of cor.
  for (k in n_outcome + 2 : n_hyper) hyper[k] ~ prior(hyper_prior[k]);

  // The fields.
  matrix[n_area, n_outcome] fields = phi * whiten';  // independent, and of unit scale
  for (j in 1 : n_outcome) {
    vector[n_area] field = col(fields, j);
    target += n_area * log(whiten[j, j]);  // the Jacobian of `whiten`
    if (leroux) {
      target += leroux_field_lpdf(field | 1, car_rho, logdet, field_diagonal, node1, node2, edge_weight);
    } else {
      target += car_field_lpdf(field | 1, car_rho, logdet, field_diagonal, node1, node2, edge_weight);
    }
  }

  // The linear predictor, with any further terms and covariates measured with error.
  vector[n] eta = eta_offset + intercept + to_vector(phi)[cell];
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

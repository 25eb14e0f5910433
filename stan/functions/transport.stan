// The sampler works on parameters named *_raw, whose posterior is close to independent standard normal.
// The programs map them to the model's parameters and add the log Jacobian. The maps are fitted in Python
// to a Laplace approximation. They decide how fast the chains mix, and have no effect on the posterior.

/** Return the monomials of the squashed hyperparameters, on which the maps depend. The first is 1. */
vector hyper_features(vector raw, array[] int first, array[] int second, array[] int third) {
  vector[rows(raw) + 1] u = append_row(1, 4 * tanh(raw / 4));
  return u[first] .* u[second] .* u[third];
}

/**
 * Stretch z along orthonormal modes, by the exponentials of log_stretch.
 *
 * If there is a mode for every area, z is read as their coefficients, and they need not be orthogonal.
 */
vector stretch_lp(vector z, data matrix modes, vector log_stretch) {
  target += sum(log_stretch);
  if (cols(modes) == rows(modes)) {
    return modes * (exp(log_stretch) .* z);
  }
  return z + modes * (expm1(log_stretch) .* (z' * modes)');
}

/**
 * Return the log stretch of each mode of a CAR or SAR field: its posterior sd, over that of its areas.
 *
 * @param exact  its precision from the data, then from the prior as a polynomial in rho
 * @param scaled the precision of its areas from the data, then from the prior
 */
vector auto_stretch(real scale, real rho, data matrix exact, data matrix scaled) {
  real tau = inv_square(scale);
  return 0.5 * log((scaled * [1, tau]') ./ (exact * [1, tau, tau * rho, tau * square(rho)]'));
}

/** Give z of unit variance the stated precision. */
vector rescale_lp(vector z, vector precision) {
  target += -0.5 * sum(log(precision));
  return z ./ sqrt(precision);
}

// Priors on the unconstrained scale t, with their Jacobians and up to constants.

/** exp(t) has a half Student-t prior, with degrees of freedom, location and scale. */
real log_student_t(real t, data vector prior) {
  return t - 0.5 * (prior[1] + 1) * log1p(square((exp(t) - prior[2]) / prior[3]) / prior[1]);
}

/** exp(t) has a half normal prior, with location and scale. */
real log_half_normal(real t, data vector prior) {
  return t - 0.5 * square((exp(t) - prior[1]) / prior[2]);
}

/** exp(t) has a gamma prior, with shape and rate. */
real log_gamma(real t, data vector prior) {
  return prior[1] * t - prior[2] * exp(t);
}

/** Phi(t) has a uniform prior. A posterior piled against a limit has lighter tails so than as a logit. */
real probit_uniform(real t) {
  return -0.5 * square(t);
}

/** Return logit(Phi(t)). */
real probit_to_logit(real t) {
  return log(Phi(t) / Phi(-t));
}

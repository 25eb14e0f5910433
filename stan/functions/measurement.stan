// Covariates measured with error. These functions need spatial.stan.

/**
 * Map unconstrained values into their bounds, and add the log Jacobian of those that are free.
 *
 * @param n_bounds 0: none; 1: anchor + reach * exp(t); 2: anchor + reach * inv_logit(t)
 */
vector into_bounds_lp(vector t, int n_bounds, data real anchor, data real reach, data vector free) {
  if (n_bounds == 1) {
    target += dot_product(free, t);
    return anchor + reach * exp(t);
  } else if (n_bounds == 2) {
    target += dot_product(free, t - 2 * log1p_exp(t));
    return anchor + reach * inv_logit(t);
  }
  return t;
}

/** Put true values on the scale of their prior, and add the log Jacobian of those that are free. */
vector prior_scale_lp(vector z, int use_logit, data vector free) {
  if (use_logit) {
    target += -dot_product(free, log(z) + log1m(z));
    return logit(z);
  }
  return z;
}

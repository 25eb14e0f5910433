// Priors that the data chooses, up to constants. These functions need fields.stan.

/**
 * The prior of one parameter.
 *
 * @param spec the code of the distribution; the power of x that it describes (2 for a prior on a variance,
 *             -2 on a precision); then its own parameters. `KERNELS` in geostanpy/latent/densities.py has
 *             the same.
 */
real prior_lpdf(real x, data vector spec) {
  real v = x;
  real stretch = 0;  // the log Jacobian of that power
  if (spec[2] != 1) {
    v = pow(x, spec[2]);
    stretch = (spec[2] - 1) * log(x);
  }
  if (spec[1] == 1) {  // normal(location, scale)
    return stretch - 0.5 * square((v - spec[3]) / spec[4]);
  } else if (spec[1] == 2) {  // student_t(df, location, scale)
    return stretch - 0.5 * (spec[3] + 1) * log1p(square((v - spec[4]) / spec[5]) / spec[3]);
  } else if (spec[1] == 3) {  // gamma(shape, rate)
    return stretch + (spec[3] - 1) * log(v) - spec[4] * v;
  } else if (spec[1] == 4) {  // lognormal(location, scale)
    return stretch - 0.5 * square((log(v) - spec[3]) / spec[4]) - log(v);
  } else if (spec[1] == 5) {  // inv_gamma(shape, scale)
    return stretch - (spec[3] + 1) * log(v) - spec[4] / v;
  } else if (spec[1] == 6) {  // beta(a, b), from a lower to an upper limit
    return (spec[3] - 1) * log(v - spec[5]) + (spec[4] - 1) * log(spec[6] - v);
  } else if (spec[1] == 7) {  // penalised complexity of a correlation, towards 0
    real squared = -log1m(square(v));
    return 0.5 * log(square(v) / squared) - spec[3] * sqrt(squared) + squared;
  } else if (spec[1] == 8) {  // and towards 1
    return -spec[3] * sqrt(1 - v) - 0.5 * log1m(v);
  } else if (spec[1] == 9) {  // a log density given as a series
    return series_at(v, spec[3 : rows(spec)]);
  }
  return stretch;  // uniform, or fixed
}

/** Priors of coefficients. A row of `spec` is a location, a scale and degrees of freedom (0 if normal). */
real coefficient_prior_lpdf(vector beta, data matrix spec) {
  vector[rows(beta)] z = (beta - col(spec, 1)) ./ col(spec, 2);
  if (spec[1, 3] == 0) {
    return -0.5 * dot_self(z);
  }
  return -0.5 * dot_product(col(spec, 3) + 1, log1p(square(z) ./ col(spec, 3)));
}

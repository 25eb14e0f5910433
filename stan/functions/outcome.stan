// Outcome distributions. The codes are 1 Gaussian, 2 Student-t, 3 Poisson, 4 binomial, 5 negative binomial.

/**
 * The log density of observed outcomes, up to a constant.
 *
 * @param dispersion the scale (1, 2), or f in the variance mu + mu^2 / f (5)
 * @param nu         the degrees of freedom (2)
 */
real outcome_log_density(int family, data vector y, data vector trials, vector eta, real dispersion,
                         real nu) {
  int n = rows(y);
  if (family == 1) {
    return -0.5 * dot_self(y - eta) / square(dispersion) - n * log(dispersion);
  } else if (family == 2) {
    return student_t_lpdf(y | nu, eta, dispersion);
  } else if (family == 3) {
    return dot_product(y, eta) - sum(exp(eta));
  } else if (family == 4) {
    return dot_product(y, eta) - dot_product(trials, log1p_exp(eta));
  }
  vector[n] odds = eta - log(dispersion);
  return sum(lgamma(y + dispersion)) - n * lgamma(dispersion) + dot_product(y, odds)
         - dot_product(y + dispersion, log1p_exp(odds));
}

/**
 * The log probability that counts lie between low and high, up to a constant.
 *
 * It is p(low) (1 + r[low + 1] (1 + r[low + 2] (...))), where r[k] = p(k) / p(k - 1). Moving the running
 * sum to the log scale after every ten terms keeps it finite, however large the expected count.
 */
real censored_log_probability(int family, int low, int high, data vector trials, vector eta,
                              real dispersion) {
  int n = rows(eta);
  // Ten terms could overflow beyond this, and a log density of +inf would trap the sampler.
  vector[n] capped = fmin(eta, 40);
  vector[n] base;
  if (family == 5) {
    base = inv_logit(capped - log(dispersion));
  } else {
    base = exp(capped);
  }
  vector[n] log_sum = rep_vector(0, n);
  for (part in 1 : (high - low + 9) %/% 10) {
    vector[n] one = exp(-log_sum);
    vector[n] partial = rep_vector(1, n);
    int top = high - 10 * (part - 1);
    for (j in 1 : min(10, top - low)) {
      real k = top - j + 1;
      if (family == 3) {
        partial = one + base .* partial / k;
      } else if (family == 4) {
        partial = one + base .* partial .* (fmax(trials - k + 1, 0) / k);
      } else {
        partial = one + base .* partial * ((dispersion + k - 1) / k);
      }
    }
    log_sum += log(partial);
  }
  return outcome_log_density(family, rep_vector(low, n), trials, eta, dispersion, 1) + sum(log_sum);
}

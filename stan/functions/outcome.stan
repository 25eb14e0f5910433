// Outcome distributions, by the codes of geostanpy/families.py. `shape` holds a family's own parameters.
//   1 Gaussian (sigma)   2 Student-t (sigma, nu)   3 Poisson   4 binomial   5 negative binomial (dispersion)
//   6 zero-inflated Poisson (zero_prob)            7 zero-inflated negative binomial (dispersion, zero_prob)
// `trials` holds the precision weights of families 1 and 2.

/** The negative binomial with variance mu + mu^2 / f, for each count, but for its factorial. */
vector negative_binomial_terms(data vector y, vector eta, real f) {
  vector[rows(y)] odds = eta - log(f);
  return lgamma(y + f) - lgamma(f) + y .* odds - (y + f) .* log1p_exp(odds);
}

/** Mix the log probabilities of counts with a chance of a structural zero. */
vector inflated(data vector y, vector terms, real zero_prob) {
  return log1m(zero_prob) + terms + (1 - fmin(y, 1)) .* log1p_exp(logit(zero_prob) - terms);
}

/** The log probability of each count, but for its factorial. A new family of counts is one more branch. */
vector count_terms(data vector y, int family, vector eta, vector shape) {
  if (family == 6) {
    return inflated(y, y .* eta - exp(eta), shape[1]);
  } else if (family == 7) {
    return inflated(y, negative_binomial_terms(y, eta, shape[1]), shape[2]);
  }
  return negative_binomial_terms(y, eta, shape[1]);
}

/** The log density of observed outcomes, up to a constant. */
real outcome_lpdf(data vector y, int family, vector eta, data vector trials, vector shape) {
  if (family == 1) {
    return -0.5 * dot_product(trials, square(y - eta)) / square(shape[1]) - rows(y) * log(shape[1]);
  } else if (family == 2) {
    return student_t_lpdf(sqrt(trials) .* (y - eta) | shape[2], 0, shape[1]);
  } else if (family == 3) {
    return dot_product(y, eta) - sum(exp(eta));
  } else if (family >= 5) {
    return sum(count_terms(y, family, eta, shape));
  }
  return dot_product(y, eta) - dot_product(trials, log1p_exp(eta));
}

/**
 * The log of 1 + r[low + 1] (1 + r[low + 2] (...)) up to high, where r[k] = p(k) / p(k - 1), for
 * families 3 to 5.
 *
 * Moving the running sum to the log scale after every ten terms keeps it finite, however large the mean.
 */
vector log_ratio_sum(int family, int low, int high, vector eta, data vector trials, vector shape) {
  int n = rows(eta);
  // Ten terms could overflow beyond this, and a log density of +inf would trap the sampler.
  vector[n] capped = fmin(eta, 40);
  vector[n] base;
  if (family == 5) {
    base = inv_logit(capped - log(shape[1]));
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
        partial = one + base .* partial * inv(k);
      } else if (family == 4) {
        partial = one + base .* partial .* (fmax(trials - k + 1, 0) / k);
      } else {
        partial = one + base .* partial * ((shape[1] + k - 1) / k);
      }
    }
    log_sum += log(partial);
  }
  return log_sum;
}

/** The log probability that counts lie within `range`, ends included, up to a constant. */
real within_range(array[] int range, int family, vector eta, data vector trials, vector shape) {
  int n = rows(eta);
  if (family <= 5) {
    return outcome_lpdf(rep_vector(range[1], n) | family, eta, trials, shape)
           + sum(log_ratio_sum(family, range[1], range[2], eta, trials, shape));
  }
  vector[n] total = count_terms(rep_vector(range[1], n), family, eta, shape) - lgamma(range[1] + 1.0);
  for (k in range[1] + 1 : range[2]) {
    total += log1p_exp(count_terms(rep_vector(k, n), family, eta, shape) - lgamma(k + 1.0) - total);
  }
  return sum(total);
}

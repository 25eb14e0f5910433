// Model. Reads eta, dispersion and nu; adds the likelihood.
if (n_observed == n) {
  target += outcome_log_density(family, y, trials, eta, dispersion, nu);
} else if (n_observed > 0) {
  target += outcome_log_density(family, y, trials, eta[observed], dispersion, nu);
}
if (n_censored > 0) {
  target += censored_log_probability(family, censor_low, censor_high, censored_trials, eta[censored], dispersion);
}

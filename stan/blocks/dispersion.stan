// Model. Defines the family's parameters, which are the last hyperparameters, and adds their priors.
real dispersion = 1;
real nu = 1;
if (family == 1) {
  dispersion = exp(hyper[n_hyper]);
  target += log_student_t(hyper[n_hyper], sigma_prior);
} else if (family == 2) {
  dispersion = exp(hyper[n_hyper - 1]);
  nu = exp(hyper[n_hyper]);
  target += log_student_t(hyper[n_hyper - 1], sigma_prior) + log_gamma(hyper[n_hyper], shape_prior);
} else if (family == 5) {
  dispersion = exp(hyper[n_hyper]);
  target += log_gamma(hyper[n_hyper], shape_prior);
}

// Model. Reads coef, level_shift and group_driver. Adds the priors of the coefficients, the varying
// intercepts and the true covariates. Defines eta, the linear predictor without its spatial term, and
// group_noise, the part of the varying intercepts that group_raw decides.
vector[n] eta = eta_offset;
if (p > 0) {
  target += -0.5 * dot_self((coef - coef_prior_mean) ./ coef_prior_sd);
  eta += X * coef;
}

vector[n_group] group_noise;
if (n_group > 0) {
  real log_tau = hyper[tau_position];
  vector[n_group] group_sd = rescale_lp(rep_vector(1, n_group), group_precision + exp(-2 * log_tau));
  group_noise = group_sd .* group_raw;
  vector[n_group] alpha_re = group_noise + group_sd .* (group_shift * group_driver) - level_shift * group_level;
  target += log_student_t(log_tau, tau_prior) - n_group * log_tau - 0.5 * dot_self(alpha_re) * exp(-2 * log_tau);
  eta += alpha_re[group];
}

for (j in 1 : n_me) {
  #include blocks/measurement.stan
  vector[n] error = x_true - me_estimate[j];
  vector[n] change = rep_vector(0, n);
  target += -0.5 * dot_product(me_precision[j], square(error));
  if (me_column[j] > 0) {
    change += coef[me_column[j]] * error;
  }
  if (me_lag_column[j] > 0) {
    change += coef[me_lag_column[j]] * sparse_times(lag_w, lag_v, lag_u, error);
  }
  eta += change - me_centered * mean(change);
}

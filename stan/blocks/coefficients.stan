// Model. Reads field_level and group_level; defines coef and level_shift.
// The intercept is as uncertain as the levels of the latent terms. When it moves, each of them moves the
// other way by level_shift times its own variance, which leaves the fit to the data in place.
vector[p] coef;
real level_shift = 0;
if (p > 0) {
  coef = coef_shift * driver;
}
if (has_intercept) {
  real level = data_level + field_level + group_level;
  real level_sd = inv_sqrt(inv(level) + inv_square(coef_prior_sd[1]));
  coef[1] += level_sd * coef_raw[1];
  level_shift = level_sd * coef_raw[1] / level;
  target += log(level_sd);
}

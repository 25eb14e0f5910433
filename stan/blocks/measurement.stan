// Model. Defines x_true, the true values of uncertain covariate j, and adds their prior.
vector[3] me_hyper = me_hyper_center[j] + me_hyper_sd[j] .* me_hyper_raw[j];
real x_scale = exp(me_hyper[2]);
real x_rho = 0;
real x_pooling = 1;  // how firmly the prior holds the overall level, against independent values
if (me_spatial) {
  x_rho = me_shape_prior[j, 1] + (me_shape_prior[j, 2] - me_shape_prior[j, 1]) * Phi(me_hyper[3]);
  x_pooling = 1 - x_rho * 2 * sum(me_weight) / sum(me_M_inv);
}
real x_level = square(me_hyper_sd[j, 1]) + square(x_scale) / (x_pooling * sum(me_M_inv));
real x_step = inv_sqrt(inv(x_level) + inv_square(me_location_prior[j, 2]));
real x_mean = me_hyper_center[j, 1] + x_step * me_hyper_raw[j, 1];

// Each value is shrunk from its estimate as far as its standard error allows; an exact one stays put,
// and its idle raw parameter is standard normal.
vector[n] ratio = square(me_se[j]) .* me_M_inv / square(x_scale);
vector[n] kept = inv(1 + ratio);
vector[n] move = (1 - kept) .* (x_rho * kept .* me_neighbours[j] - me_deviation[j])
                 + (1 - inv(1 + x_pooling * ratio)) * (x_step * me_hyper_raw[j, 1])
                 + me_se[j] .* sqrt(kept) .* me_raw[j];
target += log(x_step) + 0.5 * sum(log(kept)) - 0.5 * dot_product(1 - me_free[j], square(me_raw[j]));
vector[n] bounded = into_bounds_lp(me_start[j] + me_slope[j] .* move, me_n_bounds[j], me_anchor[j],
                                   me_reach[j], me_free[j]);
vector[n] x_true = me_free[j] .* bounded + (1 - me_free[j]) .* me_estimate[j];

vector[n] x_prior = prior_scale_lp(x_true, me_logit[j], me_free[j]);
target += normal_lpdf(x_mean | me_location_prior[j, 1], me_location_prior[j, 2])
          + log_student_t(me_hyper[2], me_scale_prior[j]);
if (me_spatial) {
  real x_quadratic = car_quadratic(x_prior - x_mean, x_rho, me_M_inv, me_node1, me_node2, me_weight);
  target += probit_uniform(me_hyper[3]) - n * me_hyper[2] - 0.5 * x_quadratic / square(x_scale)
            + 0.5 * log_determinant(probit_to_logit(me_hyper[3]), me_logdet_series[j], me_logdet_window);
} else {
  target += log_gamma(me_hyper[3], me_shape_prior[j])
            + student_t_lpdf(x_prior | exp(me_hyper[3]), x_mean, x_scale);
}

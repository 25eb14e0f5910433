// Covariates measured with error, or with gaps: a gap is an estimate of no precision. These functions need
// spatial.stan and fields.stan. A row of `me` holds:
//   1, 2  the columns of X that hold the covariate and its lag; 0 for none
//   3     whether the prior of its true values is on the logit scale
//   4     its number of bounds
//   5     the position among the hyperparameters of that prior's scale; its rho or degrees of freedom follow
//   6     whether covariates are centred
//   7     whether that prior is a CAR, rather than Student-t
//   8     its number of regressors, whose slopes follow its rho or degrees of freedom
//   8 + k which of those regressors is made from the k-th of these covariates; 0 for none

/** Return the regression in one covariate's prior mean, with true values in place of estimates. */
vector regression_mean(int j, array[] vector x_true, vector hyper, array[,] int me,
                       data array[] matrix survey) {
  vector[me[j, 8]] slope = segment(hyper, me[j, 5] + 2, me[j, 8]);
  vector[rows(survey[j])] total = block(survey[j], 1, 4, rows(survey[j]), me[j, 8]) * slope;
  for (k in 1 : size(me)) {
    if (me[j, 8 + k] > 0) {
      total += slope[me[j, 8 + k]] * (x_true[k] - col(survey[k], 1));
    }
  }
  return total;
}

/** The log density of the true values, as Student-t or CAR, and of the estimates given them. */
real true_values_lpdf(array[] vector x_true, vector location, vector hyper, array[,] int me,
                      data array[] matrix survey, data array[] vector logdet, data vector M_inv,
                      array[,] int edge, data vector weight) {
  real total = 0;
  for (j in 1 : size(me)) {
    vector[rows(M_inv)] z = x_true[j];
    total += -0.5 * dot_product(col(survey[j], 2), square(z - col(survey[j], 1)));
    if (me[j, 3]) {
      total += -dot_product(col(survey[j], 3), log(z) + log1m(z));
      z = logit(z);
    }
    if (me[j, 8] > 0) {
      z -= regression_mean(j, x_true, hyper, me, survey);
    }
    if (me[j, 7]) {
      total += car_field_lpdf(z - location[j] | hyper[me[j, 5]], hyper[me[j, 5] + 1], logdet[j], M_inv,
                              edge[1], edge[2], weight);
    } else {
      total += student_t_lpdf(z | hyper[me[j, 5] + 1], location[j], hyper[me[j, 5]]);
    }
  }
  return total;
}

/** Return what each row's linear predictor gains when the true values take the place of the estimates. */
vector true_less_estimated(array[] vector x_true, vector beta, array[] int area, array[,] int me,
                           data array[] matrix survey, data vector lag_w, array[] int lag_v,
                           array[] int lag_u) {
  vector[rows(survey[1])] change = rep_vector(0, rows(survey[1]));
  for (j in 1 : size(me)) {
    vector[rows(change)] error = x_true[j] - col(survey[j], 1);
    if (me[j, 1] > 0) {
      change += beta[me[j, 1]] * error;
    }
    if (me[j, 2] > 0) {
      change += beta[me[j, 2]] * sparse_times(lag_w, lag_v, lag_u, error);
    }
  }
  vector[size(area)] in_rows = change[area];
  return in_rows - me[1, 6] * mean(in_rows);
}

/**
 * The transform to one covariate's true values, which are followed by the location of their prior.
 *
 * Each value is shrunk from its estimate as far as its standard error allows. An exact one stays put, and its
 * idle raw parameter is standard normal. A gap follows its neighbours, and not the location.
 *
 * @param guide     on the scale of the prior: the standard error, the estimate less its regression, and the
 *                  mean of that over its neighbours; then the unconstrained estimate, its slope, M_inv, and
 *                  1 for a gap
 * @param constants the mean estimate, its variance from the errors, and the precision of its prior; the sum
 *                  of M_inv; the share of it that rho takes away; and the origin and reach of the bounds
 */
vector true_values_lp(vector raw, vector hyper, array[] int me, data matrix survey, data matrix guide,
                      data vector constants) {
  int n = rows(guide);
  real variance = square(hyper[me[5]]);
  real rho = constants[5] > 0 ? hyper[me[5] + 1] : 0;
  real pooling = 1 - rho * constants[5];
  real step_sd = inv_sqrt(inv(constants[2] + variance / (pooling * constants[4])) + constants[3]);
  real shift = step_sd * raw[n + 1];
  vector[n] ratio = square(col(guide, 1)) .* col(guide, 6) / variance;
  vector[n] kept = inv(1 + ratio);
  vector[n] move = (1 - kept) .* (rho * (kept + col(guide, 7)) .* col(guide, 3) - col(guide, 2))
                   + (1 - col(guide, 7)) .* (1 - inv(1 + pooling * ratio)) * shift
                   + col(guide, 1) .* sqrt(kept) .* head(raw, n);
  vector[n] t = col(guide, 4) + col(guide, 5) .* move;
  target += log(step_sd) + 0.5 * sum(log(kept)) - 0.5 * dot_product(1 - col(survey, 3), square(head(raw, n)));
  if (me[4] == 1) {
    target += dot_product(col(survey, 3), t);
    t = constants[6] + constants[7] * exp(t);
  } else if (me[4] == 2) {
    target += dot_product(col(survey, 3), t - 2 * log1p_exp(t));
    t = constants[6] + constants[7] * inv_logit(t);
  }
  return append_row(col(survey, 3) .* t + (1 - col(survey, 3)) .* col(survey, 1), constants[1] + shift);
}

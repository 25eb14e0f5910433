// Second half: the effects of all terms, `latent`, and the parameters that every program has.
if (n_offsetting > 0) u -= effect_offset * level_step[offsetting];
vector[n_latent] latent;
if (n_grouped > 0) {
  latent = grouped_lp(u, effect_raw, coef, regressor, weight, grouped, local_shift, local_estimate,
                      local_variance, local_w, local_v, local_u, joint_prior, joint_correlation);
} else {
  latent = u;
}
if (has_intercept) intercept = coef[1];
if (p > 0) beta = segment(coef, has_intercept + 1, p);
if (n_term > 0) effect = latent[further];
if (n_me > 0) {
  for (j in 1 : n_me) {
    vector[n_area + 1] both = true_values_lp(me_raw[j], hyper, me[j], me_survey[j], me_guide[j],
                                             me_constants[j]);
    x_true[j] = head(both, n_area);
    mu_x_true[j] = both[n_area + 1];
  }
}

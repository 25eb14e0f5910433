// From the sampler's coordinates to the model's own, first half: the coefficients `coef`, with room after
// them for those of any map patterns, and the effects `u` of the structured terms. A program may adjust both
// before the second half. Nothing in either half changes the posterior.
vector[n_regressor] regressor = regressors(hyper_raw, coef_raw, effect_raw, features, leading);
vector[n_weight] weight = products(hyper, factors, factor_power, n_weight);
vector[n_step] level_step = levels_lp(coef_raw, weight, share_precision, share_owner, level_constants);
vector[n_coef + n_pattern] coef;
if (n_coef > 0) coef[1 : n_coef] = coef_shift * regressor + coef_step * level_step;
vector[n_structured] u;
if (n_scaled > 0) {
  vector[n_scaled] z = scaled_lp(effect_raw, regressor, weight, effect_shift, effect_estimate, data_variance,
                                 prior_precision, sums, correction);
  vector[n_spread] x = spread(z, n_spread, heads, head_roots, stages, parents, parent_weights);
  if (n_rotation > 0) {
    u = rotate(x[spread_order], n_structured, layouts, rotations);
  } else {
    u = x[spread_order];
  }
}

// Model. Defines group_level, the prior variance of the mean of the varying intercepts.
real group_level = 0;
if (n_group > 0) {
  group_level = exp(2 * hyper[tau_position]) / n_group;
}

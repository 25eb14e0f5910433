// Model. Reads field_precision, the approximate posterior precision of each area, and log_stretch, for each
// mode. Defines field.
vector[n] field = field_raw + field_shift * driver;
if (n_mode > 0) {
  field = stretch_lp(field, modes, log_stretch);
}
if (n_group > 0) {
  field += field_per_group .* group_noise[group];
}
field = rescale_lp(field, field_precision);

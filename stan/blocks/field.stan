// Model. Reads field_precision, the approximate posterior precision of each area; defines field.
vector[n] field = field_raw;
if (n_mode > 0) {
  field = stretch_lp(field_raw, modes, mode_stretch * feature);
}
if (n_group > 0) {
  field += field_per_group .* group_noise[group];
}
field = rescale_lp(field + field_shift * driver, field_precision);

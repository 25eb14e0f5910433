// Model. Defines hyper (unconstrained) and driver, on which the maps of all other parameters depend.
vector[n_hyper] hyper;
vector[n_feature] feature = rep_vector(1, n_feature);
if (n_hyper > 0) {
  hyper = hyper_center + hyper_root * hyper_raw;
  feature = hyper_features(hyper_raw, feature_first, feature_second, feature_third);
}
vector[n_feature + p] driver = append_row(feature, coef_raw);

// Counts with an intrinsic CAR field phi, and in the BYM and BYM2 models independent noise theta.
//
// phi sums to exactly zero on each connected component of two or more areas; an island is independent.
// The intercepts of further components are the last columns of X.
functions {
  #include functions/all.stan
}
data {
  #include blocks/coefficient_data.stan
  #include blocks/predictor_data.stan
  #include blocks/outcome_data.stan
  #include blocks/field_data.stan
  matrix[n_mode, n_feature] mode_stretch;
  int<lower=1, upper=3> model_type;  // 1 ICAR, 2 BYM, 3 BYM2
  vector[2] spatial_scale_prior;
  vector[2] theta_scale_prior;
  real<lower=0> shear;
  int<lower=0, upper=1> anchored;
  vector[anchored * n] anchor;  // a fixed part of phi, which sums to zero on each component
  int<lower=0> n_edges;
  array[n_edges] int node1;
  array[n_edges] int node2;
  vector[n_edges] weight;  // with the scale factor of the component
  int<lower=0> n_island;
  array[n_island] int island;
  vector[n_island] island_weight;
  int<lower=1> n_component;
  matrix[n, n_component] member;  // indicators
  vector[n_component] component_size;
  vector[model_type > 1 ? n : 0] noise_precision;
  vector[model_type > 1 ? n : 0] noise_pull;
}
parameters {
  #include blocks/parameters.stan
  vector[n] field_raw;
  vector[model_type > 1 ? n : 0] noise_raw;
}
model {
  #include blocks/hyper.stan
  // With noise, the second hyperparameter is the probit of phi's share of the variance. The first is the log
  // of the total scale, sheared so that the data sees the same roughness whatever the share.
  real log_scale = hyper[1];
  real log_phi_scale = hyper[1];
  real log_theta_scale = 0;
  real field_level = 0;
  if (model_type == 1) {
    target += log_half_normal(log_scale, spatial_scale_prior);
  } else {
    real share = Phi(hyper[2]);
    real rest = Phi(-hyper[2]);
    log_scale -= 0.5 * log(shear * share + rest);
    log_phi_scale = log_scale + 0.5 * log(share);
    log_theta_scale = log_scale + 0.5 * log(rest);
    field_level = exp(2 * log_theta_scale) / n;
    target += probit_uniform(hyper[2]);
    if (model_type == 2) {
      target += log_half_normal(log_phi_scale, spatial_scale_prior)
                + log_half_normal(log_theta_scale, theta_scale_prior) - log(share * rest);
    } else {
      target += log_half_normal(log_scale, spatial_scale_prior);
    }
  }
  #include blocks/group_level.stan
  #include blocks/coefficients.stan
  vector[n_group_driver] group_driver = driver;
  #include blocks/predictor.stan

  real phi_precision = exp(-2 * log_phi_scale);
  vector[n] field_precision = prior_precision * phi_precision;
  if (model_type == 1) {
    field_precision += data_precision;
  } else {
    field_precision += data_precision ./ (1 + noise_precision * exp(2 * log_theta_scale));
  }
  vector[n_mode] log_stretch;
  if (n_mode > 0) {
    log_stretch = mode_stretch * feature;
  }
  #include blocks/field.stan
  // The means taken out of the field enter nothing else, so any proper density serves for them.
  vector[n_component] means = (field' * member)' ./ component_size;
  vector[n_component] means_precision = (field_precision' * member)';
  target += 0.5 * sum(log(means_precision)) - 0.5 * dot_product(means_precision, square(means));
  vector[n] phi = field - member * means;
  if (anchored) {
    phi += anchor;
  }
  target += phi_precision * icar_normal_lpdf(phi | node1, node2, weight) - (n - n_component) * log_phi_scale;
  if (n_island > 0) {
    target += -0.5 * phi_precision * dot_product(island_weight, square(phi[island]));
  }
  eta += phi;

  if (model_type > 1) {
    real theta_precision = exp(-2 * log_theta_scale);
    vector[n] theta_sd = rescale_lp(rep_vector(1, n), noise_precision + theta_precision);
    vector[n] theta = theta_sd .* (noise_raw + theta_sd .* (noise_pull - noise_precision .* eta));
    target += -n * log_theta_scale - 0.5 * theta_precision * dot_self(theta);
    eta += theta;
  }
  #include blocks/dispersion.stan
  #include blocks/outcome.stan
}

// Gaussian CAR and SAR models with missing outcomes, varying intercepts or measurement error.
// Without these, auto_normal_fast.stan gives the same posterior at a cost that does not grow with n.
functions {
  #include functions/all.stan
}
data {
  #include blocks/coefficient_data.stan
  #include blocks/predictor_data.stan
  #include blocks/dependence_data.stan
  int<lower=1, upper=3> model_type;  // 1 CAR, 2 spatial error, 3 spatial lag
  int<lower=0, upper=1> use_outcome;
  vector[n] y;  // with a guess at each missing value
  vector[n] M_inv;
  int<lower=0> W_nnz;
  vector[W_nnz] W_w;
  array[W_nnz] int W_v;
  array[n + 1] int W_u;
  vector[p] coef_per_rho;
  int<lower=0> n_missing;
  array[n_missing] int missing;
  vector[n_missing] missing_sd;  // at unit scale
  matrix[n_missing, n_feature + p] missing_shift;
}
parameters {
  #include blocks/parameters.stan
  vector[n_missing] missing_raw;
}
model {
  #include blocks/hyper.stan
  #include blocks/dependence.stan
  #include blocks/group_level.stan
  #include blocks/coefficients.stan
  coef += rho * coef_per_rho;
  vector[n_group_driver] group_driver = driver;
  #include blocks/predictor.stan

  vector[n] complete = y;
  if (n_missing > 0) {
    complete[missing] = y[missing] + missing_shift * driver + scale * missing_sd .* missing_raw;
    target += n_missing * log(scale);
  }
  if (use_outcome) {
    if (model_type == 1) {
      target += car_normal_lpdf(complete | eta, scale, rho, logdet, M_inv, W_w, W_v, W_u);
    } else if (model_type == 2) {
      target += sar_normal_lpdf(complete | eta, scale, rho, logdet, W_w, W_v, W_u);
    } else {
      target += logdet + normal_lpdf(complete - rho * sparse_times(W_w, W_v, W_u, complete) | eta, scale);
    }
  }
}

// A generalised linear model, with optional varying intercepts and measurement error.
functions {
  #include functions/all.stan
}
data {
  #include blocks/coefficient_data.stan
  #include blocks/predictor_data.stan
  #include blocks/outcome_data.stan
}
parameters {
  #include blocks/parameters.stan
}
model {
  #include blocks/hyper.stan
  real field_level = 0;
  #include blocks/group_level.stan
  #include blocks/coefficients.stan
  vector[n_group_driver] group_driver = driver;
  #include blocks/predictor.stan
  #include blocks/dispersion.stan
  #include blocks/outcome.stan
}

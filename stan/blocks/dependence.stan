// Model. Defines scale and rho with their priors, logdet = log|I - rho W|, and field_level, the prior
// variance of the field's overall level.
real scale = exp(hyper[1]);
real rho = rho_prior[1] + (rho_prior[2] - rho_prior[1]) * Phi(hyper[2]);
target += log_student_t(hyper[1], scale_prior) + probit_uniform(hyper[2]);
real logdet = log_determinant(probit_to_logit(hyper[2]), logdet_series, logdet_window);
real field_level = square(scale) / (level_precision[1] + rho * (level_precision[2] + rho * level_precision[3]));

// Baseline: Leroux fields that follow an AR(1) in time, with the log-determinant from eigenvalues.
data {
  int n, T, m, p;
  array[n * T] int y;  // areas vary fastest
  vector[n * T] log_exposure;
  matrix[n * T, p] X;  // centred, orthogonal columns of unit variance
  array[m * T] int from, to;  // the edges of every period
  vector[n] lambda;  // eigenvalues of D - A
  int tuned;  // whether the parameters are the log risks (hierarchical centring) rather than the effects
}
parameters {
  real intercept;
  vector[p] beta;
  real<lower=0> variance;
  real<lower=0, upper=1> rho_space, rho_time;
  vector[n * T] free;
}
model {
  vector[n * T] phi = tuned ? free - intercept - X * beta : free;
  vector[n * T] log_risk = tuned ? free : free + intercept + X * beta;
  vector[n * T] shock = append_row(phi[1 : n], phi[n + 1 : n * T] - rho_time * phi[1 : n * (T - 1)]);
  y ~ poisson_log(log_exposure + log_risk);
  target += 0.5 * T * (sum(log(rho_space * lambda + 1 - rho_space)) - n * log(variance));
  target += -0.5 * (rho_space * dot_self(shock[from] - shock[to]) + (1 - rho_space) * dot_self(shock)) / variance;
  variance ~ inv_gamma(1, 0.01);
  intercept ~ normal(0, 316);
  beta ~ normal(0, 316);
}

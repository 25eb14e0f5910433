// Baseline: BYM2, RW1 and a Type IV interaction, non-centred, with soft sum-to-zero constraints.
data {
  int n, T, m;
  array[n * T] int y;  // areas vary fastest
  vector[n * T] log_exposure;
  array[n * T] int area, time;
  array[m * T] int from, to;  // the edges of every period
  real space_factor, time_factor;  // the typical variances of an ICAR field and of a walk
}
parameters {
  real intercept;
  real<lower=0> sd_space, sd_time, sd_interaction;
  real<lower=0, upper=1> rho;
  vector[n] smooth, noise;
  vector[T] walk;
  vector[n * T] both;
}
model {
  vector[n] space = sd_space * (sqrt(rho / space_factor) * smooth + sqrt(1 - rho) * noise);
  vector[n * (T - 1)] change = both[n + 1 : n * T] - both[1 : n * (T - 1)];
  matrix[n, T] table = to_matrix(both, n, T);
  y ~ poisson_log(log_exposure + intercept + space[area] + sd_time / sqrt(time_factor) * walk[time]
                  + sd_interaction / sqrt(space_factor * time_factor) * both);
  target += -0.5 * dot_self(smooth[from[1 : m]] - smooth[to[1 : m]]);
  target += -0.5 * dot_self(walk[2 : T] - walk[1 : T - 1]);
  target += -0.5 * dot_self(change[from[1 : m * (T - 1)]] - change[to[1 : m * (T - 1)]]);
  sum(smooth) ~ normal(0, 0.001 * n);
  sum(walk) ~ normal(0, 0.001 * T);
  table * rep_vector(1, T) ~ normal(0, 0.001 * T);
  rep_row_vector(1, n) * table ~ normal(0, 0.001 * n);
  noise ~ std_normal();
  intercept ~ normal(0, 31.6);
  sd_space ~ exponential(4.605);
  sd_time ~ exponential(4.605);
  sd_interaction ~ exponential(4.605);
}

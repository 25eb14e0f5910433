// The sampler works on parameters named *_raw, whose posterior is close to independent standard normal. These
// functions turn them into the model's own, and add the log Jacobians. Their data is fitted in Python to a
// Laplace approximation: it decides how fast the chains mix, and has no effect on the posterior.

/** Return the hyperparameters: fixed (kind 0), above a limit as logs (1), or between two as probits (2). */
vector hyperparameters_lp(vector t, array[] int kind, data array[] vector limits) {
  vector[size(kind)] value;
  for (k in 1 : size(kind)) {
    if (kind[k] == 0) {
      value[k] = limits[k][1];
    } else if (kind[k] == 1) {
      value[k] = limits[k][1] + exp(t[k]);
      target += t[k];
    } else {
      value[k] = limits[k][1] + (limits[k][2] - limits[k][1]) * Phi(t[k]);
      target += -0.5 * square(t[k]);
    }
  }
  return value;
}

/** Return center + root * raw, also where `raw` is empty. */
vector affine(data vector center, data matrix root, vector raw) {
  if (rows(raw) == 0) {
    return center;
  }
  return center + root * raw;
}

/**
 * Turn the log of a total scale and the probit of a field's share into the coordinates of BYM2 (blend 1) or
 * of BYM's two scales (blend 2). The total is sheared, so that the data sees one roughness at any share.
 */
vector blend_lp(vector t, int blend, data real shear) {
  vector[rows(t)] own = t;
  if (blend > 0) {
    real share = Phi(t[2]);
    real rest = Phi(-t[2]);
    real total = t[1] - 0.5 * log(shear * share + rest);
    if (blend == 1) {
      own[1] = total;
    } else {
      own[1] = total + 0.5 * log(share);
      own[2] = total + 0.5 * log(rest);
      target += -0.5 * square(t[2]) - log(share * rest);
    }
  }
  return own;
}

/** Return what later parameters' means are linear in: monomials of `hyper_raw`, and earlier raw values. */
vector drivers(vector hyper_raw, vector coef_raw, vector effect_raw, array[,] int features,
               array[] int lead) {
  int known = size(features[1]) + rows(coef_raw);
  vector[known + size(lead)] driver = rep_vector(1, known + size(lead));
  if (size(features[1]) > 1) {
    vector[rows(hyper_raw) + 1] u = append_row(1, 4 * tanh(hyper_raw / 4));
    driver[1 : size(features[1])] = u[features[1]] .* u[features[2]] .* u[features[3]];
  }
  if (rows(coef_raw) > 0) {
    driver[size(features[1]) + 1 : known] = coef_raw;
  }
  if (size(lead) > 0) {
    driver[known + 1 : known + size(lead)] = effect_raw[lead];
  }
  return driver;
}

/**
 * Return some variances, then 1, then the weights of the parts of each term's precision.
 *
 * @param factors rows of: a weight; a hyperparameter h; 0, -1 or 1 for h, 1 - h or 1 + h; and its power
 */
vector products(vector hyper, array[,] int factors, int count) {
  vector[count] weight = rep_vector(1, count);
  for (f in 1 : size(factors)) {
    real h = hyper[factors[f, 2]];
    weight[factors[f, 1]] *= pow(factors[f, 3] == 0 ? h : 1 + factors[f, 3] * h, factors[f, 4]);
  }
  return weight;
}

/**
 * Return 1; the steps of the coefficients that a term's overall level can mimic; and what each gives back.
 *
 * An intercept is as uncertain as those levels, which is without limit as rho nears 1. When it moves, each
 * term moves the other way by its share of the variance, which leaves the fit to the data in place.
 *
 * @param constants for each coefficient, its variance from the data alone and the precision of its prior
 */
vector levels_lp(vector coef_raw, vector weight, data matrix precision, data matrix owner,
                 data matrix constants) {
  int n = rows(owner);
  if (n == 0) {
    return rep_vector(1, 1);
  }
  vector[cols(owner)] variance = inv(precision * weight);
  vector[n] total = col(constants, 1) + owner * variance;
  vector[n] step_sd = inv_sqrt(inv(total) + col(constants, 2));
  vector[n] moved = step_sd .* head(coef_raw, n);
  target += sum(log(step_sd));
  return append_row(1, append_row(moved, variance .* (owner' * (moved ./ total))));
}

/**
 * Give the structured terms' raw values their means and standard deviations, and impose their constraints.
 *
 * Each precision follows the prior where the data is weak (non-centred) and the data where it is strong
 * (centred), and each mean is the data's share of a `pull`. The `sums` that are taken out enter nothing else,
 * so any proper density serves for them.
 */
vector scaled_lp(vector raw, vector driver, vector weight, data matrix shift, data vector pull,
                 data matrix data_variance, data matrix prior_precision, data matrix sums,
                 data matrix correction) {
  int n = rows(shift);
  vector[n] precision = prior_precision * tail(weight, cols(prior_precision));
  vector[n] z = head(raw, n) + shift * driver;
  if (cols(data_variance) > 0) {
    vector[n] from_data = inv(data_variance * head(weight, cols(data_variance)));
    precision += from_data;
    vector[n] root = sqrt(precision);
    z = (z + pull .* from_data ./ root) ./ root;
  } else {
    vector[n] root = sqrt(precision);
    z = (z + pull .* col(prior_precision, 1) ./ root) ./ root;
  }
  target += -0.5 * sum(log(precision));
  if (rows(sums) == 0) {
    return z;
  }
  vector[rows(sums)] total = sums * z;
  vector[rows(sums)] variance = square(sums) * inv(precision);
  target += -0.5 * sum(square(total) ./ variance + log(variance));
  return z - correction * total;
}

/**
 * Spread nearly independent values over the levels, by a fixed linear map.
 *
 * Each field starts from a few levels, its head, which a dense matrix gives. The rest follow in stages: a
 * level is its own value plus a weighted sum of up to four parents, from the head or from earlier stages.
 *
 * @param heads  the rows and columns of each head's matrix
 * @param stages the size of each stage, and its number of parents
 */
vector spread(vector z, int count, array[,] int heads, data vector roots, array[,] int stages,
              array[,] int parents, data array[] vector weights) {
  vector[count] x = rep_vector(0, count);
  int done = 0;
  int used = 0;
  int entries = 0;
  int staged = 0;
  for (h in 1 : size(heads)) {
    x[done + 1 : done + heads[h, 1]]
      = to_matrix(segment(roots, entries + 1, heads[h, 1] * heads[h, 2]), heads[h, 1], heads[h, 2])
        * segment(z, used + 1, heads[h, 2]);
    done += heads[h, 1];
    used += heads[h, 2];
    entries += heads[h, 1] * heads[h, 2];
  }
  for (s in 1 : size(stages)) {
    int n = stages[s, 1];
    vector[n] value = segment(z, used + staged + 1, n);
    for (k in 1 : stages[s, 2]) {
      value += segment(weights[k], staged + 1, n) .* x[parents[k, staged + 1 : staged + n]];
    }
    x[done + staged + 1 : done + staged + n] = value;
    staged += n;
  }
  return x;
}

/**
 * Turn the independent fields of each term that has several into its periods or outcomes.
 *
 * @param layouts for each term: its levels, its fields, and its periods or outcomes
 */
vector rotate(vector x, int count, array[,] int layouts, data vector rotations) {
  if (rows(rotations) == 0) {
    return x;
  }
  vector[count] u;
  int done = 0;
  int used = 0;
  int entries = 0;
  for (j in 1 : size(layouts)) {
    int n = layouts[j, 1];
    int fields = layouts[j, 2];
    int periods = layouts[j, 3];
    if (periods == 1) {
      u[done + 1 : done + n] = segment(x, used + 1, n);
    } else {
      u[done + 1 : done + n * periods]
        = to_vector(to_matrix(segment(x, used + 1, n * fields), n, fields)
                    * to_matrix(segment(rotations, entries + 1, fields * periods), fields, periods));
      entries += fields * periods;
    }
    done += n * periods;
    used += n * fields;
  }
  return u;
}

/**
 * Add the terms with independent levels to the structured ones, `u`. Each level takes up its share of what
 * the coefficients and the earlier terms leave of its data.
 *
 * @param terms    for each: its size, the position of its precision among the weights, and its entries of w
 * @param pull     gives each level's mean outcome less its covariates, from 1 and the coefficients
 * @param w, v, at give each level's mean of the earlier effects, in compressed rows
 */
vector independent_lp(vector u, vector raw, vector coef, vector driver, vector weight, array[,] int terms,
                      data matrix variance, data matrix shift, data matrix pull, data vector w,
                      array[] int v, array[] int at) {
  int n = rows(pull);
  if (n == 0) {
    return u;
  }
  vector[rows(u) + n] x = rep_vector(0, rows(u) + n);
  vector[n] z = tail(raw, n);
  vector[n] left = col(pull, 1);
  int done = 0;
  int used = 0;
  if (rows(u) > 0) {
    x[1 : rows(u)] = u;
  }
  if (cols(shift) > 0) {
    z += shift * head(driver, cols(shift));
  }
  if (rows(coef) > 0) {
    left = pull * append_row(1, coef);
  }
  for (j in 1 : size(terms)) {
    int m = terms[j, 1];
    int entries = terms[j, 3];
    vector[m] gap = segment(left, done + 1, m);
    vector[m] from_data;
    if (entries == m) {
      gap -= segment(w, used + 1, m) .* x[v[used + 1 : used + m]];
    } else if (entries > 0) {
      gap -= sparse_times(segment(w, used + 1, entries), v[used + 1 : used + entries],
                          at[done + j : done + j + m], x);
    }
    if (cols(variance) == 1) {
      from_data = inv(segment(col(variance, 1), done + 1, m));
    } else {
      from_data = inv(block(variance, done + 1, 1, m, cols(variance)) * head(weight, cols(variance)));
    }
    vector[m] precision = from_data + weight[terms[j, 2]];
    vector[m] root = sqrt(precision);
    x[rows(u) + done + 1 : rows(u) + done + m] = (segment(z, done + 1, m) + from_data .* gap ./ root) ./ root;
    target += -0.5 * sum(log(precision));
    done += m;
    used += entries;
  }
  return x;
}

/** Return the coefficients of map patterns, as normal with this precision and the mean pull / precision. */
vector patterns_lp(vector raw, vector precision, vector pull) {
  target += -0.5 * sum(log(precision));
  return raw ./ sqrt(precision) + pull ./ precision;
}

/** Multiply raw values by a scale. */
vector widened_lp(vector raw, real scale) {
  target += rows(raw) * log(scale);
  return scale * raw;
}

// The sampler works on parameters named *_raw, whose posterior is close to independent standard normal. These
// functions turn them into the model's own, and add the log Jacobians. Their data is fitted in Python to a
// Laplace approximation: it decides how fast the chains mix, and has no effect on the posterior.
// "The sampler's transforms", in the manual's page of methods, derives each step. These functions need
// spatial.stan and terms.stan.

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

/**
 * Return what the means of later parameters are regressed on: monomials of `hyper_raw`, squashed so that no
 * mean runs away in the tails; the raw coefficients; and the `leading` raw effects.
 */
vector regressors(vector hyper_raw, vector coef_raw, vector effect_raw, array[,] int features,
                  array[] int leading) {
  int monomials = size(features[1]);
  int known = monomials + rows(coef_raw);
  vector[known + size(leading)] r = rep_vector(1, known + size(leading));
  if (monomials > 1) {
    vector[rows(hyper_raw) + 1] squashed = append_row(1, 4 * tanh(hyper_raw / 4));
    r[1 : monomials] = squashed[features[1]] .* squashed[features[2]] .* squashed[features[3]];
  }
  if (rows(coef_raw) > 0) {
    r[monomials + 1 : known] = coef_raw;
  }
  if (size(leading) > 0) {
    r[known + 1 : known + size(leading)] = effect_raw[leading];
  }
  return r;
}

/**
 * Return 1; the steps of the coefficients that a term's overall level can mimic; and the terms' offsets.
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
 * (centred), and each mean shrinks the data's `estimate` likewise. The `sums` that are taken out enter
 * nothing else, so any proper density serves for them.
 *
 * @param weight        some variances, then 1, then the weights of the matrices of each term's precision
 * @param data_variance has no columns if it is constant; its inverse is then the first of `prior_precision`
 */
vector scaled_lp(vector raw, vector regressor, vector weight, data matrix shift, data vector estimate,
                 data matrix data_variance, data matrix prior_precision, data matrix sums,
                 data matrix correction) {
  int n = rows(shift);
  vector[n] precision = prior_precision * tail(weight, cols(prior_precision));
  vector[n] z = head(raw, n) + shift * regressor;
  if (cols(data_variance) > 0) {
    vector[n] from_data = inv(data_variance * head(weight, cols(data_variance)));
    precision += from_data;
    vector[n] root = sqrt(precision);
    z = (z + estimate .* from_data ./ root) ./ root;
  } else {
    vector[n] root = sqrt(precision);
    z = (z + estimate .* col(prior_precision, 1) ./ root) ./ root;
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
 * level is its own value plus a weighted sum of a few parents, from the head or from earlier stages.
 *
 * @param heads  the rows and columns of each head's matrix
 * @param stages the size of each stage, and its number of parents
 */
vector spread(vector z, int count, array[,] int heads, data matrix roots, array[,] int stages,
              array[] int parents, data vector weights) {
  vector[count] x = rep_vector(0, count);
  int done = 0;
  int used = 0;
  int links = 0;
  for (h in 1 : size(heads)) {
    x[done + 1 : done + heads[h, 1]]
      = block(roots, 1, used + 1, heads[h, 1], heads[h, 2]) * segment(z, used + 1, heads[h, 2]);
    done += heads[h, 1];
    used += heads[h, 2];
  }
  for (s in 1 : size(stages)) {
    int n = stages[s, 1];
    vector[n] value = segment(z, used + 1, n);
    for (k in 1 : stages[s, 2]) {
      value += segment(weights, links + 1, n) .* x[parents[links + 1 : links + n]];
      links += n;
    }
    x[done + 1 : done + n] = value;
    done += n;
    used += n;
  }
  return x;
}

/**
 * Turn the independent fields of each term that has several into its periods or outcomes.
 *
 * @param layouts for each term: its levels, its fields, and its periods or outcomes
 */
vector rotate(vector x, int count, array[,] int layouts, data vector rotations) {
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
 * Return inv(L') (z + inv(L) b) in every group at once, where L L' is the precision of its d effects.
 *
 * The vectors hold the first effect of every group, then the second, and so on.
 *
 * @param from_data   the diagonal of the data's precision
 * @param correlation the rest of it, scaled: the entries (2, 1), (3, 1), (3, 2) and so on
 * @param prior       the d by d prior precision
 */
vector jointly_lp(vector z, vector b, vector from_data, data vector correlation, vector prior, int d) {
  int m = rows(z) %/% d;
  int pairs = 0;
  array[d, d] vector[m] L = rep_array(rep_vector(0, m), d, d);
  array[d] vector[m] y = rep_array(rep_vector(0, m), d);
  vector[m * d] root = sqrt(from_data);
  vector[m * d] x = rep_vector(0, m * d);
  for (k in 1 : d) {  // row k of the Cholesky factor, and of y = inv(L) b
    vector[m] pivot = segment(from_data, (k - 1) * m + 1, m) + prior[(k - 1) * d + k];
    vector[m] rest = segment(b, (k - 1) * m + 1, m);
    for (l in 1 : k - 1) {
      vector[m] entry = segment(correlation, pairs * m + 1, m) .* segment(root, (k - 1) * m + 1, m)
                        .* segment(root, (l - 1) * m + 1, m) + prior[(k - 1) * d + l];
      for (i in 1 : l - 1) {
        entry -= L[k, i] .* L[l, i];
      }
      L[k, l] = entry ./ L[l, l];
      pivot -= square(L[k, l]);
      rest -= L[k, l] .* y[l];
      pairs += 1;
    }
    L[k, k] = sqrt(pivot);
    y[k] = rest ./ L[k, k];
    target += -0.5 * sum(log(pivot));
  }
  for (back in 1 : d) {
    int k = d + 1 - back;
    vector[m] rest = segment(z, (k - 1) * m + 1, m) + y[k];
    for (l in k + 1 : d) {
      rest -= L[l, k] .* segment(x, (l - 1) * m + 1, m);
    }
    x[(k - 1) * m + 1 : k * m] = rest ./ L[k, k];
  }
  return x;
}

/**
 * Add the terms of independent groups to the structured ones, `u`. Each group's effects are normal given what
 * the coefficients and the earlier terms leave of its data.
 *
 * @param terms    for each: its size; the effects in a group; the position among the weights of its
 *                 precision, if that is one number; and its entries of w
 * @param estimate gives the data's estimate of each effect, from 1 and the coefficients
 * @param w, v, at give how it falls with the earlier effects, in compressed rows
 */
vector grouped_lp(vector u, vector raw, vector coef, vector regressor, vector weight, array[,] int terms,
                  data matrix shift, data matrix estimate, data matrix variance, data vector w, array[] int v,
                  array[] int at, data matrix joint_prior, data vector correlation) {
  int n = rows(estimate);
  int n_joint = rows(joint_prior);
  vector[rows(u) + n] x = rep_vector(0, rows(u) + n);
  vector[n] z = tail(raw, n);
  vector[n] given_coef = col(estimate, 1);
  int done = 0;
  int used = 0;
  int priors = 0;
  int pairs = 0;
  if (rows(u) > 0) {
    x[1 : rows(u)] = u;
  }
  if (cols(shift) > 0) {
    z += shift * head(regressor, cols(shift));
  }
  if (rows(coef) > 0) {
    given_coef = estimate * append_row(1, coef);
  }
  for (j in 1 : size(terms)) {
    int m = terms[j, 1];
    int d = terms[j, 2];
    int entries = terms[j, 4];
    int first = rows(u) + done + 1;
    vector[m] residual = segment(given_coef, done + 1, m);
    vector[m] from_data = inv(block(variance, done + 1, 1, m, cols(variance)) * head(weight, cols(variance)));
    if (entries == m) {
      residual -= segment(w, used + 1, m) .* x[v[used + 1 : used + m]];
    } else if (entries > 0) {
      residual -= sparse_times(segment(w, used + 1, entries), v[used + 1 : used + entries],
                               at[done + j : done + j + m], x);
    }
    if (d == 1) {
      vector[m] precision = from_data + weight[terms[j, 3]];
      vector[m] root = sqrt(precision);
      x[first : first + m - 1] = (segment(z, done + 1, m) + from_data .* residual ./ root) ./ root;
      target += -0.5 * sum(log(precision));
    } else if (n_joint > 0) {
      int count = (m * (d - 1)) %/% 2;
      vector[d * d] prior = block(joint_prior, priors + 1, 1, d * d, rows(weight)) * weight;
      x[first : first + m - 1] = jointly_lp(segment(z, done + 1, m), from_data .* residual, from_data,
                                            segment(correlation, pairs + 1, count), prior, d);
      priors += d * d;
      pairs += count;
    }
    done += m;
    used += entries;
  }
  return x;
}

/** Return the coefficients of map patterns, as normal with this precision and this precision times mean. */
vector patterns_lp(vector raw, vector precision, vector weighted_mean) {
  target += -0.5 * sum(log(precision));
  return raw ./ sqrt(precision) + weighted_mean ./ precision;
}

/** Multiply raw values by a scale. */
vector widened_lp(vector raw, real scale) {
  target += rows(raw) * log(scale);
  return scale * raw;
}

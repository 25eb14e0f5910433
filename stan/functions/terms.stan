// Further terms: one density for any precision that is a sum of fixed matrices times products of powers of
// the hyperparameters. A term in time is first turned into its innovations, whose precision is of that form
// and sparser. These functions need spatial.stan.

/** Return a factor, whose last two entries are: a hyperparameter h; and 0, -1 or 1 for h, 1 - h or 1 + h. */
real factor_at(vector hyper, array[] int factor) {
  return factor[3] == 0 ? hyper[factor[2]] : 1 + factor[3] * hyper[factor[2]];
}

/** Return `count` products of powers. The first entry of each factor says to which it belongs. */
vector products(vector hyper, array[,] int factors, data vector power, int count) {
  vector[count] weight = rep_vector(1, count);
  for (f in 1 : size(factors)) {
    weight[factors[f, 1]] *= pow(factor_at(hyper, factors[f]), power[f]);
  }
  return weight;
}

/**
 * Return what is new in each period, for effects that have so many `levels` in each.
 *
 * @param filter 0 none, 1 and 2 differences, 3 a stationary AR(1), 4 an AR(1) that starts from zero
 */
vector innovations(vector u, int filter, int levels, real rho) {
  int rest = rows(u) - levels;
  if (filter == 0) {
    return u;
  } else if (filter == 1) {
    return tail(u, rest) - head(u, rest);
  } else if (filter == 2) {
    return tail(u, rest - levels) - 2 * segment(u, levels + 1, rest - levels) + head(u, rest - levels);
  } else if (filter == 3) {
    return append_row(head(u, levels), (tail(u, rest) - rho * head(u, rest)) / sqrt(1 - square(rho)));
  }
  return append_row(head(u, levels), tail(u, rest) - rho * head(u, rest));
}

/**
 * The log density of all further terms but for their determinants. The transforms impose their constraints.
 *
 * @param weight that of each matrix
 * @param term   for each: its effects; its innovations; the filter, the levels in a period and the position
 *               of rho, which give those; and its first and last matrix
 */
real further_terms_lpdf(vector effect, vector hyper, vector weight, array[,] int term, array[,] int part,
                        data vector diagonal, array[,] int link, data vector link_value) {
  real total = 0;
  int effects = 0;
  int diagonals = 0;
  int links = 0;
  for (j in 1 : size(term)) {
    real rho = term[j, 5] > 0 ? hyper[term[j, 5]] : 0;
    vector[term[j, 2]] e = innovations(segment(effect, effects + 1, term[j, 1]), term[j, 3], term[j, 4], rho);
    for (k in term[j, 6] : term[j, 7]) {
      int last = links + part[k, 2];
      real form = 0;
      if (part[k, 1] == 1) {
        form += diagonal[diagonals + 1] * dot_self(e);
      } else {
        form += dot_product(segment(diagonal, diagonals + 1, part[k, 1]), square(e));
      }
      if (part[k, 2] > 0) {
        form += 2 * dot_product(link_value[links + 1 : last] .* e[link[1, links + 1 : last]],
                                e[link[2, links + 1 : last]]);
      }
      total += -0.5 * weight[k] * form;
      diagonals += part[k, 1];
      links = last;
    }
    effects += term[j, 1];
  }
  return total;
}

/**
 * Evaluate a Chebyshev series in the log or logit of x, which goes on straight beyond its window.
 *
 * @param series the limits of x; the window; the slopes beyond it; the slightly wider interval that the
 *               series covers; and its coefficients
 */
real extended_series(real x, int bounded, data vector series) {
  real t = log(x - series[1]);
  if (bounded) {
    t -= log(series[2] - x);
  }
  return log_determinant(fmin(fmax(t, series[3]), series[4]), series[9 : rows(series)], series[7 : 8])
         + series[5] * fmin(t - series[3], 0) + series[6] * fmax(t - series[4], 0);
}

/** Return the sum of the further terms' log-determinants, up to a constant. */
real further_determinants(vector hyper, array[,] int factors, data vector power, array[,] int argument,
                          data array[] vector series) {
  real total = 0;
  for (f in 1 : size(factors)) {
    total += power[f] * log(factor_at(hyper, factors[f]));
  }
  for (s in 1 : size(argument)) {
    total += extended_series(hyper[argument[s, 1]], argument[s, 2], series[s]);
  }
  return total;
}

/** Return the sum of the further terms in each row, Z u. */
vector by_row(vector effect, array[] int weighted, array[,] int position, data array[] vector value) {
  vector[rows(value[1])] total = rep_vector(0, rows(value[1]));
  for (k in 1 : size(weighted)) {
    if (weighted[k]) {
      total += value[k] .* effect[position[k]];
    } else {
      total += effect[position[k]];
    }
  }
  return total;
}

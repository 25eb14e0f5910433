// Further terms. Each is a table of effects, levels by times, whose levels vary fastest. These functions need
// fields.stan. A row of `term` holds:
//   1  the position of its first effect     2  its number of levels      3  its number of times
//   4  in time:  0 independent, 1 and 2 random walks, 3 stationary AR(1), 4 AR(1) that starts from zero
//   5  in space: 0 independent, 1 intrinsic, 2 Leroux
//   6, 7, 8  the positions among the hyperparameters of its scale, its rho in time and its rho in space
//   9  whether it multiplies a covariate
// Its constants are the number of directions that it penalises, and the factor that scales a walk.

/** Return what is new in each period, which is independent from one period to the next. */
vector innovations(vector u, int levels, int in_time, real rho) {
  int rest = rows(u) - levels;
  if (in_time == 0) {
    return u;
  } else if (in_time == 1) {
    return tail(u, rest) - head(u, rest);
  } else if (in_time == 2) {
    return tail(u, rest - levels) - 2 * segment(u, levels + 1, rest - levels) + head(u, rest - levels);
  } else if (in_time == 3) {
    return append_row(head(u, levels), (tail(u, rest) - rho * head(u, rest)) / sqrt(1 - square(rho)));
  }
  return append_row(head(u, levels), tail(u, rest) - rho * head(u, rest));
}

/** The log density of all further terms, up to a constant. The transforms impose their constraints. */
real further_terms_lpdf(vector effect, vector hyper, array[,] int term, data array[] vector constants,
                        data array[] vector logdet, array[,] int edge, data array[] vector diagonal,
                        data array[] vector weight) {
  real total = 0;
  for (j in 1 : size(term)) {
    int levels = term[j, 2];
    int periods = term[j, 3] - (term[j, 4] <= 2 ? term[j, 4] : 0);
    real scale = hyper[term[j, 6]];
    real rho_time = hyper[term[j, 7]];
    real rho_space = hyper[term[j, 8]];
    vector[levels * periods] e = innovations(segment(effect, term[j, 1], levels * term[j, 3]), levels,
                                             term[j, 4], rho_time);
    real form = 0;
    if (term[j, 5] == 0) {
      form = dot_self(e);
    } else {
      int scaled = term[j, 5] == 1 ? 2 : 1;
      for (t in 1 : periods) {
        form += quadratic(segment(e, (t - 1) * levels + 1, levels), diagonal[scaled], 1, edge[1], edge[2],
                          weight[scaled]);
      }
    }
    if (term[j, 5] == 2) {
      form = rho_space * form + (1 - rho_space) * dot_self(e);
      total += 0.5 * periods * series_at(rho_space, logdet[j]);
    }
    if (term[j, 4] == 3) {
      total += -0.5 * levels * (periods - 1) * log1m(square(rho_time));
    }
    total += -constants[j][1] * log(scale) - 0.5 * constants[j][2] * form / square(scale);
  }
  return total;
}

/** Return the sum of the further terms in each row. */
vector by_row(vector effect, array[,] int term, array[,] int level, data array[] vector slope) {
  vector[rows(slope[1])] total = rep_vector(0, rows(slope[1]));
  for (j in 1 : size(term)) {
    if (term[j, 9]) {
      total += slope[j] .* effect[level[j]];
    } else {
      total += effect[level[j]];
    }
  }
  return total;
}

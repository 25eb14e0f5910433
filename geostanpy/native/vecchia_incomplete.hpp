// Incomplete Cholesky factorisation H ~ V'V, from the last row to the first, on a lower triangular pattern.
#pragma once

#include <cmath>

#include "vecchia_order.hpp"

namespace vecchia {

// Compressed rows, each of which ends with its diagonal.
struct Triangle {
    int n;
    std::vector<int> start, index;

    int diagonal(int i) const { return start[i + 1] - 1; }

    // Overwrite the entries of H by those of V. Return false if a pivot is not positive.
    bool factor(double *V) const {
        std::vector<double> row(n, 0.0);
        for (int i = n - 1; i >= 0; --i) {
            const int last = diagonal(i);
            if (!(V[last] > 0)) return false;
            V[last] = std::sqrt(V[last]);
            for (int e = start[i]; e < last; ++e) row[index[e]] = V[e] /= V[last];
            for (int e = start[i]; e < last; ++e) {
                const double v = V[e];
                for (int f = start[index[e]], end = start[index[e] + 1]; f < end; ++f) V[f] -= v * row[index[f]];
            }
            for (int e = start[i]; e < last; ++e) row[index[e]] = 0;
        }
        return true;
    }

    // Takahashi's recurrence for the inverse, with zeros outside the pattern. That makes it exactly the
    // derivative of the log determinant of V'V by the entries of H.
    void inverse(const double *V, double *S) const {
        std::vector<double> row(n, 0.0), product(n, 0.0);
        for (int i = 0; i < n; ++i) {
            const int last = diagonal(i);
            for (int e = start[i]; e < last; ++e) row[index[e]] = V[e];
            for (int e = start[i]; e < last; ++e) {
                const int j = index[e], end = diagonal(j);
                const double v = V[e];
                double sum = S[end] * v;
                for (int f = start[j]; f < end; ++f) {
                    sum += S[f] * row[index[f]];
                    product[index[f]] += S[f] * v;
                }
                product[j] = sum;  // only later members of the row add to it
            }
            double own = 1 / V[last];
            for (int e = start[i]; e < last; ++e) {
                S[e] = -product[index[e]] / V[last];
                own -= V[e] * S[e];
                row[index[e]] = 0;
            }
            S[last] = own / V[last];
        }
    }

    // Overwrite some adjacent columns of a row-major X by V^-1 X, or unless `half`, by (V'V)^-1 X.
    template <int Count>
    void solve(const double *V, double *X, Size width, bool half) const {
        double own[Count];
        for (int i = n - 1; i >= 0 && !half; --i) {
            const int last = diagonal(i);
            for (int c = 0; c < Count; ++c) own[c] = X[i * width + c] /= V[last];
            for (int e = start[i]; e < last; ++e) {
                double *x = X + index[e] * width;
                const double v = V[e];
                for (int c = 0; c < Count; ++c) x[c] -= v * own[c];
            }
        }
        for (int i = 0; i < n; ++i) {
            const int last = diagonal(i);
            std::copy_n(X + i * width, Count, own);
            for (int e = start[i]; e < last; ++e)
                for (int c = 0; c < Count; ++c) own[c] -= V[e] * X[index[e] * width + c];
            for (int c = 0; c < Count; ++c) X[i * width + c] = own[c] / V[last];
        }
    }

    void solve_all(const double *V, double *X, Size width, bool half) const {
        Size done = 0;
        for (; done + 4 <= width; done += 4) solve<4>(V, X + done, width, half);
        for (; done + 2 <= width; done += 2) solve<2>(V, X + done, width, half);
        if (done < width) solve<1>(V, X + done, width, half);
    }
};

}  // namespace vecchia

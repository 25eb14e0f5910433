// The regression of each point on its neighbours, and its derivatives.
//
// A block is a point with its m neighbours. Blocks overlap, so the caller gives the covariance once for each
// pair of points that share any block. The result is the lower triangular root U of the precision U'U, in
// compressed rows. The first block is all of the first m + 1 points, and gives all their rows.
#pragma once

#include <cmath>

#include "vecchia_order.hpp"

namespace vecchia {

inline Size triangle(Size size) { return size * (size + 1) / 2; }

// The Cholesky factors of several small matrices, interleaved so that compilers vectorise across them.
template <int Lanes>
class Factors {
  public:
    using Pack = std::array<double, Lanes>;
    std::vector<Pack> L, x;  // packed rows, with reciprocals on the diagonal; and a right-hand side

    explicit Factors(int size) : L(triangle(size)), x(size) {}

    bool factor() {
        for (int i = 0; i < int(x.size()); ++i) {
            Pack *row = &L[triangle(i)];
            forward(row, i);
            const Pack rest = less_dot(row[i], row, row, i);
            for (int l = 0; l < Lanes; ++l) {
                if (!(rest[l] > 0)) return false;
                row[i][l] = 1 / std::sqrt(rest[l]);
            }
        }
        return true;
    }

    void forward(Pack *b, int size) const {
        for (int j = 0; j < size; ++j) {
            const Pack *row = &L[triangle(j)];
            const Pack rest = less_dot(b[j], row, b, j), scale = row[j];
            for (int l = 0; l < Lanes; ++l) b[j][l] = rest[l] * scale[l];
        }
    }

    void backward(int size) {
        for (int j = size - 1; j >= 0; --j) {
            const Pack *row = &L[triangle(j)];
            Pack own;
            for (int l = 0; l < Lanes; ++l) own[l] = x[j][l] * row[j][l];
            x[j] = own;
            for (int k = 0; k < j; ++k) {
                Pack value = x[k];
                for (int l = 0; l < Lanes; ++l) value[l] -= own[l] * row[k][l];
                x[k] = value;
            }
        }
    }

  private:
    static Pack less_dot(Pack sum, const Pack *a, const Pack *b, int size) {
        for (const Pack *end = a + size; a != end; ++a, ++b)
            for (int l = 0; l < Lanes; ++l) sum[l] -= (*a)[l] * (*b)[l];
        return sum;
    }
};

class Blocks {
  public:
    const int n, m;
    std::vector<int> later, earlier;  // the points of each pair; a point also pairs with itself

    Blocks(const int *blocks, int n, int m) : n(n), m(m), pairs(Size(n - m) * triangle(m + 1)) {
        const Size total = Size(n - m) * (m + 1);
        std::vector<Size> start(n + 2, 0), uses(total);
        for (Size e = 0; e < total; ++e) ++start[blocks[e] + 2];
        std::partial_sum(start.begin(), start.end(), start.begin());
        for (Size e = 0; e < total; ++e) uses[start[blocks[e] + 1]++] = e;
        std::vector<int> known(n, -1);
        for (int j = 0; j < n; ++j) {
            const int first = int(later.size());
            for (Size u = start[j]; u < start[j + 1]; ++u) {
                const Size block = uses[u] / (m + 1), position = uses[u] % (m + 1);
                int *row = &pairs[block * triangle(m + 1) + triangle(position)];
                for (int p = 0; p <= position; ++p) {
                    const int k = blocks[block * (m + 1) + p];
                    if (known[k] < first) {
                        known[k] = int(later.size());
                        later.push_back(j);
                        earlier.push_back(k);
                    }
                    row[p] = known[k];
                }
            }
        }
    }

    Size row_start(int i) const { return i <= m ? triangle(i) : triangle(m) + Size(i - m) * (m + 1); }

    // Fill U. With C the covariance of a block, its row is the last of the inverse of C's Cholesky factor.
    bool root(const double *covariance, double *U) const {
        return each_factor(covariance, [&](auto &F, int first, int count, int size) {
            for (int p = 0; p < size; ++p) F.x[p].fill(p == size - 1);
            F.backward(size);
            for (int l = 0; l < count; ++l)
                for (int p = 0; p < size; ++p) U[row_start(first + l) + p] = F.x[p][l];
        });
    }

    // Turn derivatives G by the entries of U into derivatives by the covariances, which are added to `out`.
    // A row u moves by -(C^-1 - u u' / 2) dC u.
    bool pull_back(const double *covariance, const double *U, const double *G, double *out) const {
        std::vector<double> v(m + 1);
        return each_factor(covariance, [&](auto &F, int first, int count, int size) {
            for (int p = 0; p < size; ++p) F.x[p].fill(0);
            for (int l = 0; l < count; ++l)
                for (int p = 0; p < size; ++p) F.x[p][l] = G[row_start(first + l) + p];
            F.forward(F.x.data(), size);
            for (double &last : F.x[size - 1]) last /= 2;
            F.backward(size);
            for (int l = 0; l < count; ++l) {
                const double *u = U + row_start(first + l);
                const int *pair = pairs_of(first + l);
                for (int a = 0; a < size; ++a) {
                    const double va = v[a] = F.x[a][l], ua = u[a];
                    for (int b = 0; b < a; ++b) out[*pair++] -= va * u[b] + ua * v[b];
                    out[*pair++] -= va * ua;
                }
            }
        });
    }

    // Add the entries of U'U to `out`, by pair.
    void gram(const double *U, double *out) const {
        each_row([&](Size at, const int *pair, int size) {
            for (int a = 0; a < size; ++a) {
                const double ua = U[at + a];
                for (int b = 0; b <= a; ++b) out[*pair++] += ua * U[at + b];
            }
        });
    }

    // Add U M to `out`, on the pattern of U, for a symmetric M given by pair.
    void times(const double *U, const double *M, double *out) const {
        each_row([&](Size at, const int *pair, int size) {
            for (int a = 0; a < size; ++a) {
                const double ua = U[at + a];
                double sum = 0;
                for (int b = 0; b < a; ++b) {
                    const double entry = M[*pair++];
                    sum += entry * U[at + b];
                    out[at + b] += entry * ua;
                }
                out[at + a] += sum + M[*pair++] * ua;
            }
        });
    }

  private:
    static constexpr int LANES = 8;
    std::vector<int> pairs;  // for each block, the pair at each place of its packed lower triangle

    const int *pairs_of(int i) const { return &pairs[std::max(i - m, 0) * triangle(m + 1)]; }

    template <class Action>
    void each_row(Action act) const {
        for (int i = 0; i < n; ++i) act(row_start(i), pairs_of(i), std::min(i, m) + 1);
    }

    template <int Lanes>
    bool factor(Factors<Lanes> &F, const double *covariance, int first, int count) const {
        const int *pair[Lanes];
        for (int l = 0; l < Lanes; ++l) pair[l] = pairs_of(first + std::min(l, count - 1));
        for (Size e = 0; e < Size(F.L.size()); ++e)
            for (int l = 0; l < Lanes; ++l) F.L[e][l] = covariance[pair[l][e]];
        return F.factor();
    }

    template <class Action>
    bool each_factor(const double *covariance, Action act) const {
        Factors<1> head(m + 1);
        if (!factor(head, covariance, m, 1)) return false;
        for (int i = 0; i <= m; ++i) act(head, i, 1, i + 1);
        if (n == m + 1) return true;
        Factors<LANES> F(m + 1);
        for (int at = m + 1; at < n; at += LANES) {
            const int count = std::min(LANES, n - at);
            if (!factor(F, covariance, at, count)) return false;
            act(F, at, count, m + 1);
        }
        return true;
    }
};

}  // namespace vecchia

// Multifrontal factorisation, selected inversion and triangular solves.
#pragma once

#include <limits>
#include <memory>

#include "cholesky_symbolic.hpp"

namespace cholesky {

using Size = std::int64_t;

// The Fortran routines that SciPy links, set when the module loads.
struct Blas {
    using C = const char *;
    using I = const int *;
    using D = const double *;
    void (*potrf)(C, I, double *, I, int *);
    void (*potri)(C, I, double *, I, int *);
    void (*trsm)(C, C, C, C, I, I, D, D, I, double *, I);
    void (*syrk)(C, C, I, I, D, D, I, D, double *, I);
    void (*symm)(C, C, I, I, D, D, I, D, I, D, double *, I);
    void (*gemm)(C, C, I, I, I, D, D, I, D, I, D, double *, I);
};
inline Blas blas;
constexpr double ONE = 1, ZERO = 0, MINUS_ONE = -1;

// Below this many multiplications a call to BLAS costs more than plain loops.
constexpr double SMALL = 2000;

inline std::unique_ptr<double[]> workspace(Size size) { return std::unique_ptr<double[]>(new double[size + 1]); }

// y -= a x, in pairs so that compilers vectorise it at any level of optimisation.
inline void subtract(int size, double a, const double *x, double *y) {
    int i = 0;
    for (; i + 1 < size; i += 2) {
        const double first = y[i] - a * x[i], second = y[i + 1] - a * x[i + 1];
        y[i] = first;
        y[i + 1] = second;
    }
    if (i < size) y[i] -= a * x[i];
}

// x'y, in four running sums, so that no addition waits for the last.
inline double dot(int size, const double *x, const double *y) {
    double sums[4] = {};
    int i = 0;
    for (; i + 3 < size; i += 4)
        for (int lane = 0; lane < 4; ++lane) sums[lane] += x[i + lane] * y[i + lane];
    for (; i < size; ++i) sums[0] += x[i] * y[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// Factor a panel of m rows and k columns, and subtract its outer product from `update`.
inline bool eliminate(int m, int k, double *panel, double *update) {
    const int r = m - k;
    if (double(m) * m * k > 2 * SMALL) {
        int info = 0;
        blas.potrf("L", &k, panel, &m, &info);
        if (info || !r) return !info;
        blas.trsm("R", "L", "T", "N", &r, &k, &ONE, panel, &m, panel + k, &m);
        blas.syrk("L", "N", &r, &k, &MINUS_ONE, panel + k, &m, &ONE, update, &r);
        return true;
    }
    for (int j = 0; j < k; ++j) {
        double *column = panel + j * m;
        if (!(column[j] > 0)) return false;
        column[j] = std::sqrt(column[j]);
        const double scale = 1 / column[j];
        for (int i = j + 1; i < m; ++i) column[i] *= scale;
        for (int i = j + 1; i < k; ++i) subtract(m - i, column[i], column + i, panel + i * m + i);
        for (int i = 0; i < r; ++i) subtract(r - i, column[k + i], column + k + i, update + i * r + i);
    }
    return true;
}

// Fill L and return the log determinant, which is not finite unless the matrix is positive definite.
// Each supernode leaves its update to later columns on a stack, as a packed triangle, for its parent.
inline double factor(const Symbolic &S, const double *data, double *L) {
    const auto stack = workspace(S.stack_size), update = workspace(Size(S.most_below) * S.most_below);
    double *top = stack.get(), logdet = 0;
    for (const Supernode &node : S.supernodes) {
        const int k = node.width;
        const Size m = node.height(), r = node.below;
        double *panel = L + node.panel;
        std::fill_n(panel, m * k, 0.0);
        std::fill_n(update.get(), r * r, 0.0);
        for (int e = node.entries_begin; e < node.entries_end; ++e)
            panel[S.entries[e].column * m + S.entries[e].row] = data[S.entries[e].lower];
        for (int c = node.child; c >= 0; c = S.supernodes[c].sibling) {
            const int size = S.supernodes[c].below, *place = S.relative.data() + S.supernodes[c].rows;
            const double *source = top -= triangle(size);
            for (int b = 0; b < size; ++b) {
                const int shift = place[b] < k ? 0 : k;
                double *column = shift ? update.get() + (place[b] - k) * r : panel + place[b] * m;
                for (int a = b; a < size; ++a) column[place[a] - shift] += *source++;
            }
        }
        if (!eliminate(int(m), k, panel, update.get())) return std::numeric_limits<double>::quiet_NaN();
        double own = 0;
        for (int j = 0; j < k; ++j) own += std::log(panel[j * m + j]);
        logdet += 2 * own;
        for (Size b = 0; b < r; ++b)
            for (Size a = b; a < r; ++a) *top++ = update[b * r + a];
    }
    return logdet;
}

// Takahashi's recurrence: fill the first k columns of the m x m lower triangle Z from the others.
inline void invert_front(int m, int k, const double *panel, double *Z, double *scratch) {
    const int r = m - k;
    if (double(m) * m * k > SMALL) {
        for (Size j = 0; j < k; ++j) {
            std::copy_n(panel + j * m, k, Z + j * m);
            std::copy_n(panel + j * m + k, r, scratch + j * r);
        }
        int info = 0;
        blas.potri("L", &k, Z, &m, &info);
        if (!r) return;
        blas.trsm("R", "L", "N", "N", &r, &k, &ONE, panel, &m, scratch, &r);
        blas.symm("L", "L", &r, &k, &MINUS_ONE, Z + Size(k) * m + k, &m, scratch, &r, &ZERO, Z + k, &m);
        blas.gemm("T", "N", &k, &k, &r, &MINUS_ONE, scratch, &r, Z + k, &m, &ONE, Z, &m);
        return;
    }
    for (int j = k - 1; j >= 0; --j) {
        const double *l = panel + j * m, scale = 1 / l[j];
        double *z = Z + j * m, diagonal = scale;
        std::fill(z + j, z + m, 0.0);
        for (int b = j + 1; b < m; ++b) {
            const double *known = Z + b * m, weight = l[b];
            double sum = z[b] + known[b] * weight;
            for (int a = b + 1; a < m; ++a) {
                sum += known[a] * l[a];
                z[a] += known[a] * weight;
            }
            z[b] = -sum * scale;
            diagonal -= z[b] * weight;
        }
        z[j] = diagonal * scale;
    }
}

// The inverse on the matrix's pattern. This is `factor` run backwards: each supernode leaves on the
// stack the part of the inverse that each child needs, so the whole of it is never stored.
inline void selected_inverse(const Symbolic &S, const double *L, double *data) {
    const Size square = Size(S.tallest) * S.tallest;
    const auto stack = workspace(S.stack_size), Z = workspace(square), scratch = workspace(square / 4);
    double *top = stack.get();
    for (auto node = S.supernodes.rbegin(); node != S.supernodes.rend(); ++node) {
        const Size m = node->height();
        const double *source = top -= triangle(node->below);
        for (Size b = node->width; b < m; ++b)
            for (Size a = b; a < m; ++a) Z[b * m + a] = *source++;
        invert_front(int(m), node->width, L + node->panel, Z.get(), scratch.get());
        for (int e = node->entries_begin; e < node->entries_end; ++e) {
            const Entry &entry = S.entries[e];
            data[entry.lower] = data[entry.upper] = Z[entry.column * m + entry.row];
        }
        for (int c = node->child; c >= 0; c = S.supernodes[c].sibling) top += triangle(S.supernodes[c].below);
        double *end = top;
        for (int c = node->child; c >= 0; c = S.supernodes[c].sibling) {
            const int size = S.supernodes[c].below, *place = S.relative.data() + S.supernodes[c].rows;
            double *target = end -= triangle(size);
            for (int b = 0; b < size; ++b)
                for (int a = b; a < size; ++a) *target++ = Z[place[b] * m + place[a]];
        }
    }
}

// Triangular solves in place on a row-major block X of `count` columns, in the factor's order.
// A positive Fixed is the count known at compile time, which keeps a row in registers.
template <int Fixed>
class Substitution {
  public:
    Substitution(const Symbolic &S, const double *L, double *X, int count)
        : S(S), L(L), X(X), count(count), buffer(workspace(Size(S.tallest) * count)) {}

    void forward() {
        const int c = Fixed ? Fixed : count;
        double *T = buffer.get();
        for (const Supernode &node : S.supernodes) {
            const int m = node.height(), k = node.width, r = node.below, *rows = S.rows.data() + node.rows;
            const double *panel = L + node.panel;
            double *own = X + Size(node.first) * c;
            if (worth_gathering(node)) {
                std::fill_n(std::copy_n(own, k, T), r, 0.0);
                for (Size j = 0; j < k; ++j) {
                    const double *l = panel + j * m;
                    subtract(int(m - j - 1), own[j] = T[j] / l[j], l + j + 1, T + j + 1);
                }
                for (int a = 0; a < r; ++a) X[rows[a]] += T[k + a];
                continue;
            }
            if (worth_blas(node)) {
                blas.trsm("R", "L", "T", "N", &c, &k, &ONE, panel, &m, own, &c);
                if (r) blas.gemm("N", "T", &c, &r, &k, &ONE, own, &c, panel + k, &m, &ZERO, T, &c);
                for (Size a = 0; a < r; ++a) subtract(c, 1, T + a * c, X + Size(rows[a]) * c);
                continue;
            }
            for (Size j = 0; j < k; ++j) {
                const double *l = panel + j * m, scale = 1 / l[j];
                double held[Fixed + 1], *x = Fixed ? held : T;
                for (int b = 0; b < c; ++b) x[b] = own[j * c + b] *= scale;
                for (Size a = j + 1; a < k; ++a) subtract(c, l[a], x, own + a * c);
                for (int a = 0; a < r; ++a) subtract(c, l[k + a], x, X + Size(rows[a]) * c);
            }
        }
    }

    void backward() {
        const int c = Fixed ? Fixed : count;
        double *T = buffer.get();
        for (auto node = S.supernodes.rbegin(); node != S.supernodes.rend(); ++node) {
            const int m = node->height(), k = node->width, r = node->below, *rows = S.rows.data() + node->rows;
            const double *panel = L + node->panel;
            double *own = X + Size(node->first) * c;
            if (worth_gathering(*node)) {
                for (int a = 0; a < r; ++a) T[k + a] = X[rows[a]];
                for (Size j = k - 1; j >= 0; --j) {
                    const double *l = panel + j * m;
                    own[j] = T[j] = (own[j] - dot(int(m - j - 1), l + j + 1, T + j + 1)) / l[j];
                }
                continue;
            }
            if (worth_blas(*node)) {
                for (Size a = 0; a < r; ++a) std::copy_n(X + Size(rows[a]) * c, c, T + a * c);
                if (r) blas.gemm("N", "N", &c, &k, &r, &MINUS_ONE, T, &c, panel + k, &m, &ONE, own, &c);
                blas.trsm("R", "L", "N", "N", &c, &k, &ONE, panel, &m, own, &c);
                continue;
            }
            for (Size j = k - 1; j >= 0; --j) {
                const double *l = panel + j * m, scale = 1 / l[j];
                double held[Fixed + 1], *x = Fixed ? held : T;
                for (int b = 0; b < c; ++b) x[b] = own[j * c + b];
                for (int a = 0; a < r; ++a) subtract(c, l[k + a], X + Size(rows[a]) * c, x);
                for (Size a = j + 1; a < k; ++a) subtract(c, l[a], own + a * c, x);
                for (int b = 0; b < c; ++b) own[j * c + b] = x[b] * scale;
            }
        }
    }

  private:
    const Symbolic &S;
    const double *L;
    double *X;
    int count;
    std::unique_ptr<double[]> buffer;

    // For one column: whether to copy a supernode's rows side by side, so that its loops are dense.
    bool worth_gathering(const Supernode &node) const { return Fixed == 1 && node.width > 1 && node.height() > 12; }

    bool worth_blas(const Supernode &node) const {
        return Fixed != 1 && node.width > 2 && double(node.height()) * node.width * count > SMALL / 2;
    }
};

// With P A P' = L L', write A^-1 B to `out`, or P' L'^-1 B if `half`. Both are row-major.
inline void solve(const Symbolic &S, const double *L, const double *B, double *out, Size columns, bool half) {
    const Size block = std::min<Size>(columns, 64);
    const auto X = workspace(S.n * block);
    auto run = [half](auto substitution) {
        if (!half) substitution.forward();
        substitution.backward();
    };
    for (Size first = 0; first < columns; first += block) {
        const int c = int(std::min(block, columns - first));
        for (Size i = 0; i < S.n; ++i)
            for (int b = 0; b < c; ++b) X[i * c + b] = B[(half ? i : S.order[i]) * columns + first + b];
        switch (c) {
            case 1: run(Substitution<1>(S, L, X.get(), c)); break;
            case 2: run(Substitution<2>(S, L, X.get(), c)); break;
            case 3: run(Substitution<3>(S, L, X.get(), c)); break;
            case 4: run(Substitution<4>(S, L, X.get(), c)); break;
            default: run(Substitution<0>(S, L, X.get(), c));
        }
        for (Size i = 0; i < S.n; ++i)
            for (int b = 0; b < c; ++b) out[S.order[i] * columns + first + b] = X[i * c + b];
    }
}

}  // namespace cholesky

// Inner loops over draws. Their callers are bayes/results/{linear,blocks}.py and latent/ep.py.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <numeric>
#include <stdexcept>
#include <vector>

namespace py = pybind11;

namespace {

using Doubles = py::array_t<double, py::array::c_style | py::array::forcecast>;
using Indices = py::array_t<std::int64_t, py::array::c_style | py::array::forcecast>;

void require(bool condition, const char *message) {
    if (!condition) throw std::invalid_argument(message);
}

// Set `out` to a weighted sum of `count` rows of a table. Adding four at a time saves most of the stores.
void weighted_sum(const double *table, py::ssize_t width, const std::int64_t *rows, const double *weights,
                  std::int64_t count, double *out) {
    std::fill_n(out, width, 0.0);
    std::int64_t k = 0;
    for (; k + 4 <= count; k += 4) {
        const double *a = table + rows[k] * width, *b = table + rows[k + 1] * width;
        const double *c = table + rows[k + 2] * width, *d = table + rows[k + 3] * width;
        const double wa = weights[k], wb = weights[k + 1], wc = weights[k + 2], wd = weights[k + 3];
        for (py::ssize_t j = 0; j < width; ++j) out[j] += (wa * a[j] + wb * b[j]) + (wc * c[j] + wd * d[j]);
    }
    for (; k < count; ++k) {
        const double *a = table + rows[k] * width, wa = weights[k];
        for (py::ssize_t j = 0; j < width; ++j) out[j] += wa * a[j];
    }
}

void check_row(std::int64_t start, std::int64_t end, py::ssize_t entries, const std::int64_t *columns,
               py::ssize_t levels) {
    require(0 <= start && start <= end && end <= entries, "The matrix is malformed.");
    for (auto k = start; k < end; ++k)
        require(0 <= columns[k] && columns[k] < levels, "A column lies outside the table.");
}

Doubles combine_rows(const Indices &indptr, const Indices &indices, const Doubles &data, const Doubles &table,
                     const Indices &rows) {
    require(table.ndim() == 2 && indices.size() == data.size(), "The matrices do not match.");
    const py::ssize_t count = rows.size(), levels = table.shape(0), width = table.shape(1);
    const py::ssize_t height = indptr.size() - 1, entries = data.size();
    const std::int64_t *starts = indptr.data(), *columns = indices.data(), *wanted = rows.data();
    const double *weights = data.data(), *values = table.data();
    Doubles result({count, width});
    double *out = result.mutable_data();
    {
        py::gil_scoped_release release;
        for (py::ssize_t i = 0; i < count; ++i) {
            require(0 <= wanted[i] && wanted[i] < height, "A row lies outside the matrix.");
            const std::int64_t start = starts[wanted[i]], end = starts[wanted[i] + 1];
            check_row(start, end, entries, columns, levels);
            weighted_sum(values, width, columns + start, weights + start, end - start, out + i * width);
        }
    }
    return result;
}

// The gradient of EP's transport, M' S^-1 h(S^-1 M x), for columns of draws x. M is sparse, S is the diagonal
// matrix of `sd`, and h is a polynomial for each row, whose argument is kept within `reach` of zero.
Doubles summed_moves(const Indices &indptr, const Indices &indices, const Doubles &data, const Doubles &sd,
                     const Doubles &powers, double reach, const Doubles &draws) {
    const py::ssize_t rows = sd.size(), entries = data.size();
    require(draws.ndim() == 2 && powers.ndim() == 2 && powers.shape(0) == rows && powers.shape(1) > 0 &&
                indptr.size() == rows + 1 && indices.size() == entries,
            "The matrices do not match.");
    const py::ssize_t levels = draws.shape(0), width = draws.shape(1), terms = powers.shape(1);
    const std::int64_t *starts = indptr.data(), *columns = indices.data();
    const double *weights = data.data(), *sds = sd.data(), *polynomials = powers.data(), *x = draws.data();
    Doubles result({levels, width});
    double *out = result.mutable_data();
    {
        py::gil_scoped_release release;
        std::fill_n(out, levels * width, 0.0);
        std::vector<double> z(width), move(width);
        for (py::ssize_t i = 0; i < rows; ++i) {
            const std::int64_t start = starts[i], end = starts[i + 1];
            check_row(start, end, entries, columns, levels);
            weighted_sum(x, width, columns + start, weights + start, end - start, z.data());
            const double scale = 1 / sds[i], *power = polynomials + i * terms;
            for (py::ssize_t j = 0; j < width; ++j) {
                z[j] = std::min(std::max(z[j] * scale, -reach), reach);
                move[j] = power[terms - 1];
            }
            for (py::ssize_t k = terms - 2; k >= 0; --k)
                for (py::ssize_t j = 0; j < width; ++j) move[j] = move[j] * z[j] + power[k];
            for (auto k = start; k < end; ++k) {
                double *sum = out + columns[k] * width;
                const double weight = weights[k] * scale;
                for (py::ssize_t j = 0; j < width; ++j) sum[j] += weight * move[j];
            }
        }
    }
    return result;
}

constexpr int BINS = 512;
constexpr int LANES = 8;  // running extremes kept side by side, so that no comparison waits for the last

// Order statistics without sorting. A histogram of the row tells which bin holds each wanted rank, and only the
// few values in those bins are put in order. The result is exactly that of sorting, with NaN last.
class Selector {
  public:
    Selector(int size, const std::vector<int> &ranks)
        : size(size), ranks(ranks), bin(size), gathered(size), first(BINS + 1), next(BINS), home(ranks.size()) {}

    void select(const double *row, double *out) {
        if (assign_bins(row))
            select_within_bins(row, out);
        else
            select_plainly(row, out);
    }

  private:
    const int size;
    const std::vector<int> &ranks;
    std::vector<int> bin;          // of each value
    std::vector<double> gathered;  // the values of the wanted bins, where sorting would put those bins
    std::vector<int> first;        // the rank at which each bin starts
    std::vector<int> next;         // the next free place of each wanted bin; -1 for the others
    std::vector<int> home;         // the bin of each wanted rank

    // Divide the row's range into equal bins. That fails if it is constant, or not finite.
    bool assign_bins(const double *row) {
        double lows[LANES], highs[LANES], sums[LANES] = {};
        std::fill_n(lows, LANES, row[0]);
        std::fill_n(highs, LANES, row[0]);
        const auto note = [&](int lane, double value) {
            lows[lane] = std::min(lows[lane], value);
            highs[lane] = std::max(highs[lane], value);
            sums[lane] += value;  // NaN shows here
        };
        int i = 0;
        for (; i + LANES <= size; i += LANES)
            for (int lane = 0; lane < LANES; ++lane) note(lane, row[i + lane]);
        for (; i < size; ++i) note(0, row[i]);

        const double low = *std::min_element(lows, lows + LANES);
        const double range = *std::max_element(highs, highs + LANES) - low;
        const double scale = (BINS - 1) / range;
        if (!std::isfinite(std::accumulate(sums, sums + LANES, range + scale))) return false;
        int *bins = bin.data();
        for (int j = 0, count = size; j < count; ++j) bins[j] = static_cast<int>((row[j] - low) * scale);
        return true;
    }

    void select_within_bins(const double *row, double *out) {
        std::fill(first.begin(), first.end(), 0);
        for (int own : bin) ++first[own + 1];
        std::partial_sum(first.begin(), first.end(), first.begin());

        std::fill(next.begin(), next.end(), -1);
        for (size_t k = 0; k < ranks.size(); ++k) {
            home[k] = static_cast<int>(std::upper_bound(first.begin(), first.end(), ranks[k]) - first.begin()) - 1;
            next[home[k]] = first[home[k]];
        }
        for (int i = 0, count = size; i < count; ++i)
            if (int &place = next[bin[i]]; place >= 0) gathered[place++] = row[i];

        double *values = gathered.data();
        for (size_t k = 0; k < ranks.size(); ++k) {
            std::nth_element(values + first[home[k]], values + ranks[k], values + first[home[k] + 1]);
            out[k] = values[ranks[k]];
        }
    }

    void select_plainly(const double *row, double *out) {
        double *values = gathered.data();
        double *end = std::copy_if(row, row + size, values, [](double value) { return !std::isnan(value); });
        if (!std::is_sorted(values, end)) std::sort(values, end);
        for (size_t k = 0; k < ranks.size(); ++k)
            out[k] = ranks[k] < end - values ? values[ranks[k]] : std::numeric_limits<double>::quiet_NaN();
    }
};

Doubles order_statistics(const Doubles &matrix, const std::vector<int> &ranks) {
    require(matrix.ndim() == 2 && matrix.shape(1) > 0 && matrix.shape(1) <= std::numeric_limits<int>::max(),
            "Order statistics need a matrix with at least one column.");
    const py::ssize_t rows = matrix.shape(0), size = matrix.shape(1), count = ranks.size();
    for (int rank : ranks) require(0 <= rank && rank < size, "A rank lies outside the row.");
    Doubles result({rows, count});
    const double *in = matrix.data();
    double *out = result.mutable_data();
    {
        py::gil_scoped_release release;
        Selector selector(static_cast<int>(size), ranks);
        for (py::ssize_t row = 0; row < rows; ++row) selector.select(in + row * size, out + row * count);
    }
    return result;
}

}  // namespace

PYBIND11_MODULE(summaries, module) {
    module.def("combine_rows", &combine_rows, "Return M[rows] @ table, given the arrays of a CSR matrix M.");
    module.def("summed_moves", &summed_moves, "Return the gradient of the transport, for columns of draws.");
    module.def("order_statistics", &order_statistics, "Return np.sort(matrix, axis=1)[:, ranks].");
}

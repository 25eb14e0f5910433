// Python bindings of the nearest-neighbour kernels. geostanpy/latent/vecchia*.py are the interface.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <memory>
#include <stdexcept>

#include "vecchia_blocks.hpp"
#include "vecchia_incomplete.hpp"

namespace py = pybind11;
using namespace vecchia;

namespace {

using Doubles = py::array_t<double, py::array::c_style | py::array::forcecast>;
using Indices = py::array_t<int, py::array::c_style | py::array::forcecast>;

void require(bool condition, const char *message) {
    if (!condition) throw std::invalid_argument(message);
}

const double *entries(const Doubles &values, Size size) {
    require(values.ndim() == 1 && values.size() == size, "An array does not match the pattern.");
    return values.data();
}

// Return `size` numbers that start as zeros and are filled without the interpreter's lock; NaN on failure.
template <class Fill>
Doubles filled(Size size, Fill fill) {
    Doubles result(size);
    double *out = result.mutable_data();
    {
        py::gil_scoped_release release;
        std::fill_n(out, size, 0.0);
        if (!fill(out)) std::fill_n(out, size, std::numeric_limits<double>::quiet_NaN());
    }
    return result;
}

py::tuple arrange_checked(const Doubles &points, int given, int m) {
    require(points.ndim() == 2 && points.shape(1) == 3, "The points must have three coordinates.");
    const int n = int(points.shape(0));
    require(0 <= m && m < n, "There must be more points than neighbours.");
    const double *at = points.data();
    require(std::all_of(at, at + points.size(), [](double x) { return std::abs(x) < 1e100; }),
            "The coordinates must be finite.");
    Indices order(n), blocks({n - m, m + 1});
    int *first = order.mutable_data(), *second = blocks.mutable_data();
    {
        py::gil_scoped_release release;
        arrange(at, n, given, m, first, second);
    }
    return py::make_tuple(order, blocks);
}

std::unique_ptr<Blocks> make_blocks(const Indices &blocks) {
    const char *message = "`blocks` must be as `arrange` gives them.";
    require(blocks.ndim() == 2 && blocks.size() > 0, message);
    const int *all = blocks.data(), m = int(blocks.shape(1)) - 1, n = int(blocks.shape(0)) + m;
    require(std::all_of(all, all + blocks.size(), [n](int i) { return 0 <= i && i < n; }), message);
    py::gil_scoped_release release;
    return std::make_unique<Blocks>(all, n, m);
}

Triangle make_triangle(const Indices &indptr, const Indices &indices) {
    const char *message = "The pattern must be lower triangular, with sorted rows and a full diagonal.";
    const int *start = indptr.data(), *index = indices.data(), n = int(indptr.size()) - 1;
    require(n >= 0 && start[0] == 0 && start[n] == indices.size() && std::is_sorted(start, start + n + 1), message);
    for (int i = 0; i < n; ++i)
        require(start[i] < start[i + 1] && index[start[i]] >= 0 && index[start[i + 1] - 1] == i &&
                    std::is_sorted(index + start[i], index + start[i + 1]),
                message);
    return {n, {start, start + n + 1}, {index, index + start[n]}};
}

const double *by_pair(const Blocks &B, const Doubles &values) { return entries(values, B.later.size()); }
const double *by_row(const Blocks &B, const Doubles &values) { return entries(values, B.row_start(B.n)); }

}  // namespace

PYBIND11_MODULE(vecchia, module) {
    module.def("arrange", &arrange_checked);
    py::class_<Blocks>(module, "Blocks")
        .def(py::init(&make_blocks))
        .def("pairs",
             [](py::object self) {
                 const Blocks &B = self.cast<const Blocks &>();
                 return py::make_tuple(Indices(B.later.size(), B.later.data(), self),
                                       Indices(B.earlier.size(), B.earlier.data(), self));
             })
        .def("root",
             [](const Blocks &B, const Doubles &covariance) {
                 const double *C = by_pair(B, covariance);
                 return filled(B.row_start(B.n), [&](double *out) { return B.root(C, out); });
             })
        .def("pull_back",
             [](const Blocks &B, const Doubles &covariance, const Doubles &root, const Doubles &slopes) {
                 const double *C = by_pair(B, covariance), *U = by_row(B, root), *G = by_row(B, slopes);
                 return filled(B.later.size(), [&](double *out) { return B.pull_back(C, U, G, out); });
             })
        .def("gram",
             [](const Blocks &B, const Doubles &root) {
                 const double *U = by_row(B, root);
                 return filled(B.later.size(), [&](double *out) { return B.gram(U, out), true; });
             })
        .def("times", [](const Blocks &B, const Doubles &root, const Doubles &matrix) {
            const double *U = by_row(B, root), *M = by_pair(B, matrix);
            return filled(B.row_start(B.n), [&](double *out) { return B.times(U, M, out), true; });
        });
    py::class_<Triangle>(module, "Triangle")
        .def(py::init(&make_triangle))
        .def("factor",
             [](const Triangle &T, const Doubles &matrix) {
                 const Size size = T.index.size();
                 const double *H = entries(matrix, size);
                 return filled(size, [&](double *out) { return std::copy_n(H, size, out), T.factor(out); });
             })
        .def("inverse",
             [](const Triangle &T, const Doubles &factor) {
                 const double *V = entries(factor, T.index.size());
                 return filled(T.index.size(), [&](double *out) { return T.inverse(V, out), true; });
             })
        .def("solve", [](const Triangle &T, const Doubles &factor, const Doubles &right, bool half) {
            require(right.ndim() == 2 && right.shape(0) == T.n, "The right-hand side does not match the pattern.");
            const double *V = entries(factor, T.index.size()), *B = right.data();
            const Size width = right.shape(1);
            Doubles result = filled(T.n * width, [&](double *out) {
                std::copy_n(B, T.n * width, out);
                return T.solve_all(V, out, width, half), true;
            });
            return result.reshape({Size(T.n), width});
        });
}

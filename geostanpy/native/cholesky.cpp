// Python bindings of the sparse Cholesky factorisation. geostanpy/graph/cholesky.py is the interface.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include "cholesky_numeric.hpp"

namespace py = pybind11;
using namespace cholesky;

namespace {

using Doubles = py::array_t<double, py::array::c_style | py::array::forcecast>;
using Indices = py::array_t<int, py::array::c_style>;

void require(bool condition, const char *message) {
    if (!condition) throw std::invalid_argument(message);
}

template <class Function>
void link_routine(Function &target, const char *module, const char *name) {
    const py::capsule capsule = py::module_::import(module).attr("__pyx_capi__")[name];
    target = reinterpret_cast<Function>(capsule.get_pointer());
}

std::unique_ptr<Symbolic> analyse(const Indices &indptr, const Indices &indices) {
    const char *message = "`indptr` and `indices` must describe a matrix in compressed rows.";
    require(indptr.ndim() == 1 && indices.ndim() == 1 && indptr.size() > 0, message);
    const Pattern A{int(indptr.size() - 1), indptr.data(), indices.data()};
    require(A.start[0] == 0 && A.start[A.n] == indices.size() && std::is_sorted(A.start, A.start + A.n + 1),
            message);
    py::gil_scoped_release release;
    return std::make_unique<Symbolic>(A);
}

const double *panels(const Symbolic &S, const Doubles &L) {
    require(L.ndim() == 1 && L.size() == S.size, "The factor does not belong to this pattern.");
    return L.data();
}

py::tuple factor_checked(const Symbolic &S, const Doubles &data) {
    require(data.ndim() == 1 && data.size() == S.nnz, "The data must have one value for each entry of the pattern.");
    Doubles L(S.size);
    const double *values = data.data();
    double *out = L.mutable_data(), logdet = std::numeric_limits<double>::quiet_NaN();
    {
        py::gil_scoped_release release;
        double largest = 0, gap = 0;
        bool finite = true;
        for (const Entry &entry : S.entries) {
            const double difference = std::abs(values[entry.lower] - values[entry.upper]);
            finite &= std::isfinite(difference);
            largest = std::max(largest, std::abs(values[entry.lower]));
            gap = std::max(gap, difference);
        }
        require(!finite || gap <= 1e-8 * largest, "The matrix to factor must be symmetric.");
        if (finite) logdet = factor(S, values, out);
    }
    return py::make_tuple(L, logdet);
}

Doubles solve_checked(const Symbolic &S, const Doubles &L, const Doubles &B, bool half) {
    require((B.ndim() == 1 || B.ndim() == 2) && B.shape(0) == S.n,
            "The right-hand side must be a vector or matrix with one row for each row of the matrix.");
    Doubles result(std::vector<py::ssize_t>(B.shape(), B.shape() + B.ndim()));
    const double *values = panels(S, L), *in = B.data();
    double *out = result.mutable_data();
    const Size columns = B.ndim() == 2 ? B.shape(1) : 1;
    {
        py::gil_scoped_release release;
        solve(S, values, in, out, columns, half);
    }
    return result;
}

Doubles inverse_checked(const Symbolic &S, const Doubles &L) {
    Doubles result(S.nnz);
    const double *values = panels(S, L);
    double *out = result.mutable_data();
    {
        py::gil_scoped_release release;
        selected_inverse(S, values, out);
    }
    return result;
}

}  // namespace

PYBIND11_MODULE(cholesky, module) {
    link_routine(blas.potrf, "scipy.linalg.cython_lapack", "dpotrf");
    link_routine(blas.potri, "scipy.linalg.cython_lapack", "dpotri");
    link_routine(blas.trsm, "scipy.linalg.cython_blas", "dtrsm");
    link_routine(blas.syrk, "scipy.linalg.cython_blas", "dsyrk");
    link_routine(blas.symm, "scipy.linalg.cython_blas", "dsymm");
    link_routine(blas.gemm, "scipy.linalg.cython_blas", "dgemm");
    py::class_<Symbolic>(module, "Symbolic")
        .def(py::init(&analyse))
        .def_readonly("size", &Symbolic::size)
        .def("factor", &factor_checked)
        .def("solve", &solve_checked)
        .def("selected_inverse", &inverse_checked);
}

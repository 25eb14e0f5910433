// The centred autologistic model: pseudolikelihood, exact draws and the exchange algorithm.
// Throughout, theta holds the regression coefficients and then eta.

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <limits>
#include <string>

#include "autologistic_sampler.hpp"

namespace py = pybind11;

namespace autologistic {
namespace {

template <class T>
using Array = py::array_t<T, py::array::c_style>;
using Vector = std::vector<double>;
constexpr py::ssize_t kAny = -1;

void require(bool condition, const std::string& message) {
  if (!condition) throw py::value_error(message);
}

// Check an array's shape, and that it holds finite numbers (only 0 and 1, if it holds outcomes).
template <class T>
void check(const Array<T>& array, const std::string& name, std::vector<py::ssize_t> shape) {
  bool fits = array.ndim() == static_cast<py::ssize_t>(shape.size());
  for (std::size_t k = 0; fits && k < shape.size(); ++k) {
    fits = shape[k] == kAny || shape[k] == array.shape(k);
  }
  require(fits, "`" + name + "` has the wrong shape.");
  const T *begin = array.data(), *end = begin + array.size();
  if constexpr (std::is_floating_point_v<T>) {
    require(std::all_of(begin, end, [](T x) { return std::isfinite(x); }), "`" + name + "` must be finite.");
  } else if constexpr (std::is_same_v<T, std::uint8_t>) {
    require(std::all_of(begin, end, [](T x) { return x <= 1; }), "`" + name + "` must hold only 0 and 1.");
  }
}

template <class Index>
Graph make_graph(const Array<Index>& indptr, const Array<Index>& indices) {
  check(indptr, "indptr", {kAny});
  check(indices, "indices", {kAny});
  const py::ssize_t n = indptr.size() - 1, entries = indices.size();
  const Index *start = indptr.data(), *neighbour = indices.data();
  require(std::max(n, entries) < std::numeric_limits<std::int32_t>::max(), "The graph is too large.");
  require(n > 0 && start[0] == 0 && start[n] == entries && std::is_sorted(start, start + n + 1),
          "`indptr` must rise from 0 to the length of `indices`.");
  // Reading the rows in order meets each row's entries in order, if the graph is symmetric.
  std::vector<Index> mirror(start, start + n);
  for (py::ssize_t i = 0; i < n; ++i) {
    for (Index k = start[i]; k < start[i + 1]; ++k) {
      const Index j = neighbour[k];
      if (j < 0 || j >= n || j == i || (k > start[i] && j <= neighbour[k - 1]) || mirror[j] == start[j + 1] ||
          neighbour[mirror[j]++] != i) {
        throw py::value_error("`indices` must be sorted and describe a symmetric graph without loops.");
      }
    }
  }
  return Graph({{start, start + n + 1}, {neighbour, neighbour + entries}});
}

// A checked view of the covariates and the offset.
struct Regression {
  const double *X, *offset;
  std::size_t n, p;

  Regression(const Graph& graph, const Array<double>& matrix, const Array<double>& shift)
      : X(matrix.data()), offset(shift.data()), n(graph.size()) {
    check(matrix, "X", {graph.size(), kAny});
    check(shift, "offset", {graph.size()});
    p = matrix.shape(1);
  }

  py::ssize_t parameters() const { return p + 1; }

  void predict(const double* beta, Vector& linear) const {
    std::copy(offset, offset + n, linear.begin());
    for (std::size_t k = 0; k < p; ++k) {
      const double slope = beta[k];
      for (std::size_t i = 0; i < n; ++i) linear[i] += X[i * p + k] * slope;
    }
  }
};

// Minus the log pseudolikelihood, with one thread's work space.
class Pseudolikelihood {
 public:
  Pseudolikelihood(const Graph& graph, const Regression& regression)
      : areas_(graph.areas), regression_(regression), logit_(regression.n), mu_(regression.n),
        centred_(regression.n), lag_(regression.n), error_(regression.n) {}

  void gradient(const std::uint8_t* z, const double* theta, double* out) {
    const int n = areas_.size();
    const std::size_t p = regression_.p;
    const double eta = theta[p];
    regression_.predict(theta, logit_);
    probabilities(mu_);
    for (int i = 0; i < n; ++i) centred_[i] = z[i] - mu_[i];
    for (int i = 0; i < n; ++i) {
      lag_[i] = areas_.sum<double>(i, centred_.data());
      logit_[i] += eta * lag_[i];
    }
    probabilities(error_);
    for (int i = 0; i < n; ++i) error_[i] -= z[i];
    out[p] = dot(error_, lag_.data(), 1);
    for (int i = 0; i < n; ++i) {
      lag_[i] = error_[i] - eta * mu_[i] * (1 - mu_[i]) * areas_.sum<double>(i, error_.data());
    }
    for (std::size_t k = 0; k < p; ++k) out[k] = dot(lag_, regression_.X + k, p);
  }

  // The value at the arguments of the last gradient.
  double value(const std::uint8_t* z) const {
    double total = 0;
    for (std::size_t i = 0; i < logit_.size(); ++i) {
      const double against = (1 - 2 * z[i]) * logit_[i];
      total += std::max(against, 0.0) + std::log1p(std::exp(-std::abs(against)));
    }
    return total;
  }

 private:
  void probabilities(Vector& out) const { std::transform(logit_.begin(), logit_.end(), out.begin(), expit); }

  static double dot(const Vector& a, const double* b, std::size_t stride) {
    double total = 0;
    for (std::size_t i = 0; i < a.size(); ++i) total += a[i] * b[i * stride];
    return total;
  }

  const Adjacency& areas_;
  const Regression& regression_;
  Vector logit_, mu_, centred_, lag_, error_;
};

// BFGS with full steps, for a start near the minimum and a good inverse Hessian. It gives up, and
// returns false, as soon as a step is no shorter than the last or the curvature is not positive.
bool polish(Pseudolikelihood& objective, const std::uint8_t* z, Vector inverse, std::size_t d, double* theta,
            Worker& worker, std::size_t n) {
  // A squared length in standard errors. The last step is still taken, which leaves far less than this.
  // The fewer the areas, the further the curvature may be from the one given, so the stricter the test.
  const double tolerance = 1e-4 * std::min(1.0, std::pow(n / 2000.0, 2));
  Vector gradient(d), change(d), step(d), image(d);
  auto inner = [d](const double* a, const Vector& b) { return std::inner_product(a, a + d, b.begin(), 0.0); };
  double last = std::numeric_limits<double>::infinity();
  for (int iteration = 0; iteration < 20; ++iteration) {
    change = gradient;
    objective.gradient(z, theta, gradient.data());
    worker.progress(8 * n);
    if (iteration > 0) {
      for (std::size_t a = 0; a < d; ++a) change[a] = gradient[a] - change[a];
      for (std::size_t a = 0; a < d; ++a) image[a] = inner(&inverse[a * d], change);
      const double curvature = inner(step.data(), change);
      if (!(curvature > 0)) return false;
      const double weight = 1 + inner(image.data(), change) / curvature;
      for (std::size_t a = 0; a < d; ++a) {
        for (std::size_t b = 0; b < d; ++b) {
          const double cross = image[a] * step[b] + step[a] * image[b];
          inverse[a * d + b] += (weight * step[a] * step[b] - cross) / curvature;
        }
      }
    }
    for (std::size_t a = 0; a < d; ++a) theta[a] += step[a] = -inner(&inverse[a * d], gradient);
    const double length = -inner(step.data(), gradient);
    // Under separation the steps shrink in standard errors but not on the scale of the log odds.
    if (length < tolerance && inner(step.data(), step) < 0.01) return true;
    if (!(length < last)) return false;
    last = length;
  }
  return false;
}

py::tuple pseudolikelihood(const Graph& graph, const Array<double>& X, const Array<double>& offset,
                           const Array<std::uint8_t>& Z, const Array<double>& theta, int threads) {
  const Regression regression(graph, X, offset);
  const py::ssize_t d = regression.parameters();
  check(Z, "Z", {kAny, graph.size()});
  check(theta, "theta", {d});
  Array<double> values(Z.shape(0)), gradients({Z.shape(0), d});
  double *value = values.mutable_data(), *gradient = gradients.mutable_data();
  run_tasks(Z.shape(0), threads, [&](Worker& worker) {
    Pseudolikelihood objective(graph, regression);
    for (std::size_t k; worker.take(k); worker.progress(8 * regression.n)) {
      const std::uint8_t* z = Z.data() + k * regression.n;
      objective.gradient(z, theta.data(), gradient + k * d);
      value[k] = objective.value(z);
    }
  });
  return py::make_tuple(values, gradients);
}

Array<double> refit(const Graph& graph, const Array<double>& X, const Array<double>& offset,
                    const Array<std::uint8_t>& Z, const Array<double>& theta,
                    const Array<double>& inverse_hessian, int threads) {
  const Regression regression(graph, X, offset);
  const py::ssize_t d = regression.parameters();
  check(Z, "Z", {kAny, graph.size()});
  check(theta, "theta", {d});
  check(inverse_hessian, "inverse_hessian", {d, d});
  const Vector inverse(inverse_hessian.data(), inverse_hessian.data() + d * d);
  Array<double> estimates({Z.shape(0), d});
  double* out = estimates.mutable_data();
  run_tasks(Z.shape(0), threads, [&](Worker& worker) {
    Pseudolikelihood objective(graph, regression);
    for (std::size_t k; worker.take(k);) {
      std::copy_n(theta.data(), d, out + k * d);
      if (!polish(objective, Z.data() + k * regression.n, inverse, d, out + k * d, worker, regression.n)) {
        std::fill_n(out + k * d, d, std::numeric_limits<double>::quiet_NaN());
      }
    }
  });
  return estimates;
}

Array<std::uint8_t> sample(const Graph& graph, const Array<double>& linear, double eta,
                           const Array<std::uint64_t>& keys, std::int64_t max_sweeps, int threads) {
  check(linear, "linear", {graph.size()});
  check(keys, "keys", {kAny});
  require(max_sweeps > 0, "`max_sweeps` must be at least 1.");
  Conditionals model(graph);
  model.set(linear.data(), eta);
  Array<std::uint8_t> draws({keys.size(), static_cast<py::ssize_t>(graph.size())});
  std::uint8_t* out = draws.mutable_data();
  run_tasks(keys.size(), threads, [&](Worker& worker) {
    Sampler sampler(graph, max_sweeps);
    for (std::size_t k; worker.take(k);) sampler.draw(model, keys.data()[k], out + k * graph.size(), worker);
  });
  return draws;
}

// The exchange algorithm (Murray, Ghahramani and MacKay, 2006) with random-walk proposals.
Array<double> exchange(const Graph& graph, const Array<double>& X, const Array<double>& offset,
                       const Array<std::uint8_t>& z, const Array<double>& theta, const Array<double>& steps,
                       const Array<double>& log_uniforms, const Array<std::uint64_t>& keys, double sigma,
                       double eta_max, std::int64_t max_sweeps) {
  const Regression regression(graph, X, offset);
  const py::ssize_t d = regression.parameters(), p = d - 1, count = keys.size();
  check(z, "z", {graph.size()});
  check(theta, "theta", {d});
  check(keys, "keys", {kAny});
  check(steps, "steps", {count, d});
  check(log_uniforms, "log_uniforms", {count});
  require(sigma > 0 && max_sweeps > 0, "`sigma` and `max_sweeps` must be above 0.");
  require(theta.data()[p] >= 0 && theta.data()[p] <= eta_max, "eta must start between 0 and `eta_max`.");
  Array<double> chain({count, d});
  double* out = chain.mutable_data();
  run_tasks(1, 1, [&](Worker& worker) {
    Conditionals first(graph), second(graph), *model = &first, *rival = &second;
    Sampler sampler(graph, max_sweeps);
    Vector current(theta.data(), theta.data() + d), proposal(d), linear(regression.n);
    std::vector<std::uint8_t> auxiliary(regression.n);
    auto log_posterior = [&](Conditionals& at, const Vector& value) {
      regression.predict(value.data(), linear);
      at.set(linear.data(), value[p]);
      const double squares = std::inner_product(value.begin(), value.end() - 1, value.begin(), 0.0);
      return at.negpotential(z.data()) - squares / (2 * sigma * sigma);
    };
    double height = log_posterior(*model, current);
    for (py::ssize_t k = 0; k < count; ++k) {
      for (py::ssize_t a = 0; a < d; ++a) proposal[a] = current[a] + steps.data()[k * d + a];
      if (proposal[p] >= 0 && proposal[p] <= eta_max) {
        const double proposed = log_posterior(*rival, proposal);
        sampler.draw(*rival, keys.data()[k], auxiliary.data(), worker);
        const std::uint8_t* y = auxiliary.data();
        const double constants = model->negpotential(y) - rival->negpotential(y);
        if (log_uniforms.data()[k] < proposed - height + constants) {
          std::swap(model, rival);
          current = proposal;
          height = proposed;
        }
      }
      std::copy(current.begin(), current.end(), out + k * d);
    }
  });
  return chain;
}

}  // namespace
}  // namespace autologistic

PYBIND11_MODULE(autologistic, m) {
  using namespace autologistic;
  using namespace pybind11::literals;
  m.doc() = "The centred autologistic model: pseudolikelihood, exact draws and the exchange algorithm.";
  py::register_local_exception<NoCoalescence>(m, "NoCoalescence", PyExc_RuntimeError);
  py::class_<Graph>(m, "Graph", py::module_local())
      .def(py::init(&make_graph<std::int32_t>), "indptr"_a, "indices"_a)
      .def(py::init(&make_graph<std::int64_t>), "indptr"_a, "indices"_a);
  m.def("pseudolikelihood", &pseudolikelihood, "graph"_a, "X"_a, "offset"_a, "Z"_a, "theta"_a, "threads"_a);
  m.def("refit", &refit, "graph"_a, "X"_a, "offset"_a, "Z"_a, "theta"_a, "inverse_hessian"_a, "threads"_a);
  m.def("sample", &sample, "graph"_a, "linear"_a, "eta"_a, "keys"_a, "max_sweeps"_a, "threads"_a);
  m.def("exchange", &exchange, "graph"_a, "X"_a, "offset"_a, "z"_a, "theta"_a, "steps"_a, "log_uniforms"_a,
        "keys"_a, "sigma"_a, "eta_max"_a, "max_sweeps"_a);
}

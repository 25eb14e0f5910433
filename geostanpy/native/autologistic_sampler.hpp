// Exact draws from the centred autologistic model by coupling from the past (Propp and Wilson, 1996).
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <stdexcept>
#include <string>
#include <vector>

#include "autologistic_tasks.hpp"

namespace autologistic {

inline double expit(double x) { return 1 / (1 + std::exp(-x)); }

// Lists of neighbours in compressed rows.
struct Adjacency {
  std::vector<std::int32_t> start, neighbour;

  int size() const { return static_cast<int>(start.size()) - 1; }
  int degree(int i) const { return start[i + 1] - start[i]; }

  template <class Sum, class T>
  Sum sum(int i, const T* values) const {
    Sum total = 0;
    const std::int32_t *j = neighbour.data() + start[i], *end = neighbour.data() + start[i + 1];
    for (; end - j >= 4; j += 4) total += (values[j[0]] + values[j[1]]) + (values[j[2]] + values[j[3]]);
    for (; j < end; ++j) total += values[*j];
    return total;
  }
};

// A symmetric graph, and a copy renumbered in the order of a Gibbs sweep: by colour, so that
// successive updates do not wait for each other, then by degree, so that loops are predictable.
struct Graph {
  // Both chains' counts of neighbours share one 32-bit word.
  static constexpr int kMaxDegree = 0xFFFF;

  Adjacency areas, sweep;
  std::vector<std::int32_t> order;
  int max_degree = 0;

  explicit Graph(Adjacency given) : areas(std::move(given)), order(areas.size()) {
    const int n = areas.size();
    for (int i = 0; i < n; ++i) max_degree = std::max(max_degree, areas.degree(i));
    if (max_degree > kMaxDegree) throw std::invalid_argument("No area may have over 65,535 neighbours.");
    std::vector<std::int32_t> colour(n), taken_by(max_degree + 2, -1), position(n);
    for (int i = 0; i < n; ++i) {
      for (int k = areas.start[i]; k < areas.start[i + 1] && areas.neighbour[k] < i; ++k) {
        taken_by[colour[areas.neighbour[k]]] = i;
      }
      while (taken_by[colour[i]] == i) ++colour[i];
    }
    std::iota(position.begin(), position.end(), 0);
    counting_sort(position, order, [&](int i) { return areas.degree(i); });
    counting_sort(order, position, [&](int i) { return colour[i]; });
    order.swap(position);
    for (int s = 0; s < n; ++s) position[order[s]] = s;
    sweep.start.resize(n + 1);
    sweep.neighbour.resize(areas.neighbour.size());
    for (int s = 0, next = 0; s < n; sweep.start[++s] = next) {
      for (int k = areas.start[order[s]]; k < areas.start[order[s] + 1]; ++k) {
        sweep.neighbour[next++] = position[areas.neighbour[k]];
      }
    }
  }

  int size() const { return areas.size(); }

 private:
  template <class Key>
  void counting_sort(const std::vector<std::int32_t>& from, std::vector<std::int32_t>& to, Key key) const {
    std::vector<int> next(max_degree + 2);
    for (int i : from) ++next[key(i) + 1];
    std::partial_sum(next.begin(), next.end(), next.begin());
    for (int i : from) to[next[key(i)]++] = i;
  }
};

// The model at one parameter value. An area with k neighbours at 1 has log odds field + eta * k.
class Conditionals {
 public:
  static constexpr double kMaxEta = 500;

  std::vector<double> field;  // by area
  double eta = 0;

  explicit Conditionals(const Graph& graph)
      : field(graph.size()), graph_(graph), mu_(graph.size()), odds_(graph.size()), origin_(graph.size()),
        powers_(2 * graph.max_degree + 1) {}

  // The odds against a 1 are stored as exp(-field - eta * k0) * exp(-eta * (k - k0)), with k0 the
  // count nearest to even odds, so that an overflow in one factor never meets a zero in the other.
  void set(const double* linear, double dependence) {
    if (!(std::abs(dependence) <= kMaxEta)) throw std::invalid_argument("eta must lie between -500 and 500.");
    eta = dependence;
    const int n = graph_.size(), top = graph_.max_degree;
    for (int i = 0; i < n; ++i) mu_[i] = expit(linear[i]);
    for (int k = -top; k <= top; ++k) powers_[k + top] = std::exp(-eta * k);
    for (int s = 0; s < n; ++s) {
      const int i = graph_.order[s];
      field[i] = linear[i] - eta * graph_.areas.sum<double>(i, mu_.data());
      const double even = eta == 0 ? 0 : std::clamp<double>(-field[i] / eta, 0, graph_.areas.degree(i));
      const int k0 = static_cast<int>(even + 0.5);
      odds_[s] = std::exp(-field[i] - eta * k0);
      origin_[s] = top - k0;
    }
  }

  // The log of the unnormalised probability of z.
  double negpotential(const std::uint8_t* z) const {
    double total = 0;
    for (int i = 0; i < graph_.size(); ++i) {
      total += z[i] * (field[i] + eta / 2 * graph_.areas.sum<int>(i, z));
    }
    return total;
  }

 private:
  friend class Sampler;
  const Graph& graph_;
  std::vector<double> mu_, odds_;
  std::vector<std::int32_t> origin_;
  std::vector<double> powers_;
};

struct NoCoalescence : std::runtime_error {
  explicit NoCoalescence(double eta) : std::runtime_error("eta = " + std::to_string(eta)) {}
};

// Each uniform number is a hash of (key, time, area), so none is stored, and a draw depends on its
// key alone: not on the thread, nor on how far back the first attempt starts.
class Sampler {
 public:
  Sampler(const Graph& graph, std::int64_t max_sweeps)
      : graph_(graph), max_sweeps_(max_sweeps), state_(graph.size()), typical_(1 + std::log(graph.size())) {}

  void draw(const Conditionals& model, std::uint64_t key, std::uint8_t* z, Worker& worker) {
    for (auto past = static_cast<std::int64_t>(1.2 * typical_) + 2;; past *= 2) {
      past = std::min(past, max_sweeps_);
      std::fill(state_.begin(), state_.end(), kUpper);
      std::int64_t apart = 0;
      for (std::int64_t time = past; time > 0; --time) {
        const std::uint64_t stream = mix(mix(key) + kGolden * static_cast<std::uint64_t>(time));
        apart += model.eta < 0 ? sweep<true>(model, stream) : sweep<false>(model, stream);
        worker.progress(state_.size());
      }
      if (apart < past) {
        typical_ += 0.2 * (static_cast<double>(apart + 1) - typical_);
        for (int s = 0; s < graph_.size(); ++s) z[graph_.order[s]] = state_[s] & 1;
        return;
      }
      if (past == max_sweeps_) throw NoCoalescence(model.eta);
    }
  }

 private:
  static constexpr std::uint32_t kUpper = 1 << 16;  // the upper chain's bit; the lower chain has bit 0
  static constexpr std::uint64_t kGolden = 0x9E3779B97F4A7C15;

  // The output function of SplitMix64 (Steele, Lea and Flood, 2014).
  static std::uint64_t mix(std::uint64_t x) {
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9;
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB;
    return x ^ (x >> 31);
  }

  // Update both bounding chains at every area, and tell whether they still differ. Under repulsion
  // each bound is updated from the other's neighbours (Haggstrom and Nelander, 1998).
  template <bool repulsive>
  bool sweep(const Conditionals& model, std::uint64_t stream) {
    std::uint32_t* state = state_.data();
    const int n = graph_.size();
    std::uint32_t differ = 0;
    for (int s = 0; s < n; ++s) {
      const auto counts = graph_.sweep.sum<std::uint32_t>(s, state);
      const double u = static_cast<std::int64_t>(mix(stream += kGolden) >> 11 | 1) * 0x1p-53;
      const double against = u * model.odds_[s], rest = 1 - u;
      const double* power = model.powers_.data() + model.origin_[s];
      const std::uint32_t from_lower = against * power[counts & 0xFFFF] < rest;
      const std::uint32_t from_upper = against * power[counts >> 16] < rest;
      state[s] = repulsive ? from_upper + kUpper * from_lower : from_lower + kUpper * from_upper;
      differ |= from_lower ^ from_upper;
    }
    return differ != 0;
  }

  const Graph& graph_;
  std::int64_t max_sweeps_;
  std::vector<std::uint32_t> state_;
  double typical_;  // a running mean of the sweeps to coalescence
};

}  // namespace autologistic

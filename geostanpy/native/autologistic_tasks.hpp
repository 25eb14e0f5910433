// Independent tasks on several threads, with the GIL released and Ctrl-C still answered.
#pragma once

#include <pybind11/pybind11.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstddef>
#include <exception>
#include <future>
#include <vector>

namespace autologistic {

// One thread's view of a shared list of tasks.
class Worker {
 public:
  struct Shared {
    std::size_t count;
    std::atomic<std::size_t> next{0};
    std::atomic<bool> stop{false};
  };
  struct Stopped {};

  Worker(Shared& shared, bool is_caller) : shared_(shared), is_caller_(is_caller) {}

  bool take(std::size_t& task) {
    task = shared_.next++;
    return task < shared_.count;
  }

  // Report work on `sites` areas. Throws if another thread failed or the user pressed Ctrl-C.
  void progress(std::size_t sites) {
    if (shared_.stop.load(std::memory_order_relaxed)) throw Stopped{};
    unchecked_ += sites;
    if (is_caller_ && unchecked_ > kSitesPerCheck) check_signals();
  }

  void check_signals() {
    unchecked_ = 0;
    pybind11::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw pybind11::error_already_set();
  }

 private:
  static constexpr std::size_t kSitesPerCheck = 1 << 22;
  Shared& shared_;
  bool is_caller_;
  std::size_t unchecked_ = 0;
};

// Run body(worker) on up to `threads` threads, the caller among them, and rethrow the first failure.
template <class Body>
void run_tasks(std::size_t count, int threads, Body body) {
  if (threads < 1) throw pybind11::value_error("`threads` must be at least 1.");
  Worker::Shared shared{count};
  std::exception_ptr failure;
  auto guarded = [&](auto action) {
    try {
      action();
    } catch (...) {
      if (!shared.stop.exchange(true)) failure = std::current_exception();
    }
  };
  {
    pybind11::gil_scoped_release released;
    std::vector<std::future<void>> others;  // their destructors join the threads
    guarded([&] {
      for (std::size_t k = 1; k < std::min<std::size_t>(threads, count); ++k) {
        others.push_back(std::async(std::launch::async, [&] {
          Worker worker(shared, false);
          guarded([&] { body(worker); });
        }));
      }
      Worker caller(shared, true);
      body(caller);
      for (auto& other : others) {
        while (other.wait_for(std::chrono::milliseconds(50)) != std::future_status::ready) {
          caller.check_signals();
        }
      }
    });
  }
  if (failure) std::rethrow_exception(failure);
}

}  // namespace autologistic

#include "threads.h"

#include <dlfcn.h>
#include <pthread.h>

#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

namespace onlinespec {
namespace {

struct OpenMp {
  void (*parallel)(void (*body)(void*), void* data, unsigned threads, unsigned flags);
  int (*rank)();
  int (*size)();
  int (*pause)(int kind);  // since OpenMP 5.0
} openmp;

// Workers for one calling thread, where torch has no OpenMP.
class Pool {
 public:
  explicit Pool(int size) : size_(size) {
    try {
      for (int rank = 1; rank < size; ++rank) workers_.emplace_back([this, rank] { serve(rank); });
    } catch (...) {
      stop();
      throw;
    }
  }

  ~Pool() { stop(); }

  int size() const { return size_; }

  void run(const ParallelWork& work) {
    announce(&work);
    work(0, size_);
    for (unsigned turns = 1; unfinished_ > 0; ++turns) spin(turns);
  }

 private:
  // About a millisecond, which bridges the Python between two kernels. Waking a sleeper takes tens of microseconds.
  static constexpr unsigned kTurnsBeforeSleep = 1 << 15;

  void announce(const ParallelWork* work) {
    const std::lock_guard<std::mutex> lock(mutex_);
    work_ = work, unfinished_ = size_ - 1;
    ++announced_;
    changed_.notify_all();
  }

  void stop() {
    announce(nullptr);
    for (std::thread& worker : workers_) worker.join();
  }

  void serve(int rank) {
    for (uint64_t done = 0;; ++done) {
      for (unsigned turns = 1; announced_ == done && turns < kTurnsBeforeSleep; ++turns) spin(turns);
      if (announced_ == done) {
        std::unique_lock<std::mutex> lock(mutex_);
        changed_.wait(lock, [&] { return announced_ != done; });
      }
      if (!work_) return;
      (*work_)(rank, size_);
      --unfinished_;
    }
  }

  const int size_;
  const ParallelWork* work_ = nullptr;  // null tells the workers to end
  std::atomic<uint64_t> announced_ = 0;
  std::atomic<int> unfinished_ = 0;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<std::thread> workers_;
};

thread_local std::unique_ptr<Pool> pool;

// Returns where the loader looks for the library's own calls to OpenMP, so that we find the same runtime.
void* scope_of(void* library) {
#ifndef __APPLE__  // there a library names the file of each symbol; here a global one wins, such as a preloaded one
  if (dlsym(RTLD_DEFAULT, "GOMP_parallel")) return RTLD_DEFAULT;
#endif
  return library;
}

template <typename Function>
bool find(void* scope, const char* name, Function*& function) {
  return (function = reinterpret_cast<Function*>(dlsym(scope, name)));
}

}  // namespace

std::string use_threads_of(const std::string& library) {
  if (void* loaded = library.empty() ? nullptr : dlopen(library.c_str(), RTLD_LAZY | RTLD_LOCAL | RTLD_NOLOAD)) {
    void* scope = scope_of(loaded);
    if (find(scope, "omp_get_thread_num", openmp.rank) && find(scope, "omp_get_num_threads", openmp.size) &&
        find(scope, "GOMP_parallel", openmp.parallel)) {
      // LLVM's pause stops every thread's team, and its idle teams slow no others.
      if (dlsym(scope, "__kmpc_fork_call")) return "LLVM";
      find(scope, "omp_pause_resource_all", openmp.pause);
      return "GNU";
    }
  }
  // A forked child has the pool but not its threads, so it must neither use nor join them.
  pthread_atfork(nullptr, nullptr, [] { static_cast<void>(pool.release()); });
  return "own";
}

void run_in_parallel(int threads, const ParallelWork& work) {
  if (threads == 1) return work(0, 1);
  if (openmp.parallel) {
    const auto body = [](void* given) { (*static_cast<const ParallelWork*>(given))(openmp.rank(), openmp.size()); };
    return openmp.parallel(body, const_cast<ParallelWork*>(&work), threads, 0);
  }
  if (!pool || pool->size() != threads) pool = std::make_unique<Pool>(threads);
  pool->run(work);
}

void dismiss_team() {
  constexpr int kSoftPause = 1;
  if (openmp.pause) openmp.pause(kSoftPause);
  pool.reset();
}

void spin(unsigned turns) {
  constexpr unsigned kTurnsPerYield = 256;
#if defined(__x86_64__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("isb");  // `yield` takes no time on cores that run one thread
#endif
  if (turns % kTurnsPerYield == 0) std::this_thread::yield();  // the thread that is awaited may need this core
}

}  // namespace onlinespec

#include "program.h"

#include <memory>
#include <stdexcept>
#include <thread>

#ifdef _OPENMP
#include <omp.h>
#else
static int omp_get_thread_num() { return 0; }
static int omp_get_num_threads() { return 1; }
#endif

namespace onlinespec {

// OpenMP's own barrier sleeps once there are more threads with teams than cores, even if those threads are idle.
// That is usual in a server, and a pass has hundreds of barriers. This one spins.
class Barrier {
 public:
  void wait(int threads) {
    const unsigned before = passed_;
    if (++arrived_ == threads) {
      arrived_ = 0;
      ++passed_;
      return;
    }
    for (unsigned spins = 1; passed_ == before; ++spins) {
      relax();
      if (spins % kSpinsPerYield == 0) std::this_thread::yield();  // the thread that is awaited may need this core
    }
  }

 private:
  static constexpr unsigned kSpinsPerYield = 256;

  static void relax() {
#ifdef __x86_64__
    __builtin_ia32_pause();
#endif
  }

  alignas(64) std::atomic<int> arrived_ = 0;
  alignas(64) std::atomic<unsigned> passed_ = 0;
};

void Team::barrier() const { meeting->wait(size); }

// torch has loaded its OpenMP runtime before this module, so these are torch's own worker threads.
void run_tasks(const std::vector<Task>& tasks, int threads) {
  int64_t scratch_bytes = 0;
  for (const Task& task : tasks) scratch_bytes = std::max(scratch_bytes, round_up(task.scratch_bytes, 4096));

  // Left uninitialised: attention asks for room for the longest possible row, and touches only what it uses.
  static thread_local std::unique_ptr<char[]> memory;
  static thread_local size_t held = 0;
  const size_t needed = size_t(scratch_bytes) * threads + 4096;
  if (held < needed) memory.reset(new char[needed]), held = needed;
  char* scratch = memory.get() + (-reinterpret_cast<uintptr_t>(memory.get()) & 4095);

  // Tasks alternate between two slots. A slot is read just after its task's barrier and is next
  // written one barrier later, so all threads agree on whether to stop.
  std::atomic<const char*> errors[2] = {nullptr, nullptr};
  Barrier barrier;
#pragma omp parallel num_threads(threads)
  {
    const int rank = omp_get_thread_num();
    for (size_t i = 0; i < tasks.size(); ++i) {
      const Team team{rank, omp_get_num_threads(), scratch + rank * scratch_bytes, &errors[i % 2], &barrier};
      tasks[i].run(team);
      team.barrier();
      if (team.error->load()) break;
    }
  }
  for (const auto& error : errors)
    if (error.load()) throw std::out_of_range(error.load());
}

}  // namespace onlinespec

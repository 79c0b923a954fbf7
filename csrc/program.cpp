#include "program.h"

#include <memory>
#include <stdexcept>

#ifdef _OPENMP
#include <omp.h>
#else
static int omp_get_thread_num() { return 0; }
static int omp_get_num_threads() { return 1; }
#endif

namespace onlinespec {

void Team::barrier() const {
#pragma omp barrier
}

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
#pragma omp parallel num_threads(threads)
  {
    const int rank = omp_get_thread_num();
    for (size_t i = 0; i < tasks.size(); ++i) {
      const Team team{rank, omp_get_num_threads(), scratch + rank * scratch_bytes, &errors[i % 2]};
      tasks[i].run(team);
      team.barrier();
      if (team.error->load()) break;
    }
  }
  for (const auto& error : errors)
    if (error.load()) throw std::out_of_range(error.load());
}

}  // namespace onlinespec

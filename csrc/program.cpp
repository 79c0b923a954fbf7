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

// Where the threads of a team wait for each other, and claim work in between.
class Meeting {
 public:
  explicit Meeting(int threads) : claims_(threads) {}

  int64_t claim(int owner, bool from_last, int64_t count) {
    const uint64_t taken = claims_[owner].by_parity[passed_ % 2].fetch_add(uint64_t(1) << 32 * from_last);
    const int64_t firsts = uint32_t(taken), lasts = taken >> 32;
    return firsts + lasts >= count ? -1 : from_last ? count - 1 - lasts : firsts;
  }

  // OpenMP's own barrier sleeps once there are more threads with teams than cores, even if those threads are idle.
  // That is usual in a server, and a pass has hundreds of barriers. This one spins.
  void wait(int rank, int threads) {
    const unsigned before = passed_;
    claims_[rank].by_parity[(before + 1) % 2].store(0, std::memory_order_relaxed);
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

  // How many of a thread's pieces are taken from the start, in the low half, and from the end. Successive stretches
  // between barriers use the two counters in turn, so one can be cleared while the other is still in use.
  struct alignas(64) Claims {
    std::atomic<uint64_t> by_parity[2] = {0, 0};
  };

  std::vector<Claims> claims_;
  alignas(64) std::atomic<int> arrived_ = 0;
  alignas(64) std::atomic<unsigned> passed_ = 0;
};

void Team::barrier() const { meeting->wait(rank, size); }
int64_t Team::claim(int owner, int64_t count) const { return meeting->claim(owner, owner != rank, count); }

Task in_sequence(const Task& first, const Task& second) {
  const auto both = [=](const Team& team) { first.run(team), team.barrier(), second.run(team); };
  return {both, std::max(first.scratch_bytes, second.scratch_bytes), first.fetch_first};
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
  Meeting meeting(threads);
#pragma omp parallel num_threads(threads)
  {
    const int rank = omp_get_thread_num();
    for (size_t i = 0; i < tasks.size(); ++i) {
      const Team team{rank,          omp_get_num_threads(), scratch + rank * scratch_bytes,
                      scratch_bytes, &errors[i % 2],        &meeting};
      tasks[i].run(team);
      if (i + 1 < tasks.size() && tasks[i + 1].fetch_first) tasks[i + 1].fetch_first(team);
      team.barrier();
      if (team.error->load()) break;
    }
  }
  for (const auto& error : errors)
    if (error.load()) throw std::out_of_range(error.load());
}

}  // namespace onlinespec

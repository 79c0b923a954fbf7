#include "program.h"

#include <memory>
#include <stdexcept>

#include "threads.h"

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

  bool has_waiter() const { return arrived_.load(std::memory_order_relaxed) > 0; }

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
    for (unsigned turns = 1; passed_ == before; ++turns) spin(turns);
  }

 private:
  static constexpr size_t kApart = 128;  // bytes: Apple's cache line, and a pair of others' that are fetched together

  // How many of a thread's pieces are taken from the start, in the low half, and from the end. Successive stretches
  // between barriers use the two counters in turn, so one can be cleared while the other is still in use.
  struct alignas(kApart) Counters {
    std::atomic<uint64_t> by_parity[2] = {0, 0};
  };

  std::vector<Counters> claims_;
  alignas(kApart) std::atomic<int> arrived_ = 0;
  alignas(kApart) std::atomic<unsigned> passed_ = 0;
};

void Team::barrier() const { meeting->wait(rank, size); }
int64_t Team::claim(int owner, int64_t count) const { return meeting->claim(owner, owner != rank, count); }

// A thread that waits at the barrier has found nothing left, so those that end later need not look.
int Team::owner_in_turn(int turn) const {
  return turn == 0 ? rank : turn >= size || meeting->has_waiter() ? -1 : (rank + turn) % size;
}

Task in_sequence(const Task& first, const Task& second) {
  const auto both = [=](const Team& team) { first.run(team), team.barrier(), second.run(team); };
  return {both, std::max(first.scratch_bytes, second.scratch_bytes), first.fetch_first};
}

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
  run_in_parallel(threads, [&](int rank, int size) {
    for (size_t i = 0; i < tasks.size(); ++i) {
      const Team team{rank, size, scratch + rank * scratch_bytes, scratch_bytes, &errors[i % 2], &meeting};
      tasks[i].run(team);
      if (i + 1 < tasks.size() && tasks[i + 1].fetch_first) tasks[i + 1].fetch_first(team);
      team.barrier();
      if (team.error->load()) break;
    }
  });
  for (const auto& error : errors)
    if (error.load()) throw std::out_of_range(error.load());
}

}  // namespace onlinespec

// The threads that kernels run on: those of torch's own OpenMP runtime, so that no second pool spins against torch's.
//
// The extension links no runtime. Each of torch's wheels brings a copy, GNU's on Linux and LLVM's on macOS, under a
// name that changes between releases. Both export GNU's entry points, which are looked up when the package is imported.
#pragma once

#include <functional>
#include <string>

namespace onlinespec {

// Uses the OpenMP runtime that the loaded `library` uses, and returns its maker's name. If there is none, or `library`
// is empty, it returns "own", and each calling thread gets a pool of its own. Call it once, before any kernel runs.
std::string use_threads_of(const std::string& library);

// Calls work(rank, size) on `size` threads at once, the caller among them, and waits. `work` must not throw.
// The size is `threads`, unless the runtime has a lower limit.
using ParallelWork = std::function<void(int, int)>;
void run_in_parallel(int threads, const ParallelWork& work);

// Ends the calling thread's workers, if it has any. Its next kernel starts new ones.
void dismiss_team();

// One turn of a loop that waits for another thread. `turns` counts them from 1.
void spin(unsigned turns);

}  // namespace onlinespec

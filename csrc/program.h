// A list of kernel calls that runs in one parallel region: the CPU's counterpart of a CUDA graph.
#pragma once

#include <functional>
#include <vector>

#include "view.h"

namespace onlinespec {

struct Task {
  std::function<void(const Team&)> run;
  int64_t scratch_bytes = 0;  // per thread
  // Optional. Prefetches what `run` reads first, while the task before it may still be running on other threads.
  std::function<void(const Team&)> fetch_first = nullptr;
};

// One task that runs both, with a barrier between them.
Task in_sequence(const Task& first, const Task& second);

// Throws std::out_of_range, skipping the remaining tasks, if a task meets an index outside its buffers.
void run_tasks(const std::vector<Task>& tasks, int threads);

}  // namespace onlinespec

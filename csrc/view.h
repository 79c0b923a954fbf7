// A strided array whose extent the bindings have checked, and the thread team that works on it.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>

namespace onlinespec {

// A node's ancestors are one 64-bit mask.
constexpr int64_t kMaxTreeNodes = 64;

enum class DType { f32, f16, bf16, i64 };

constexpr int64_t item_size(DType dtype) { return dtype == DType::i64 ? 8 : dtype == DType::f32 ? 4 : 2; }

constexpr int64_t ceil_div(int64_t value, int64_t step) { return (value + step - 1) / step; }
constexpr int64_t round_up(int64_t value, int64_t step) { return ceil_div(value, step) * step; }

// The last dimension is contiguous. An optional argument that was left out has ndim 0.
struct View {
  char* data = nullptr;
  DType dtype = DType::f32;
  int ndim = 0;
  int64_t shape[5] = {};
  int64_t stride[5] = {};  // bytes

  explicit operator bool() const { return ndim > 0; }

  template <typename T = char>
  T* at(int64_t i = 0, int64_t j = 0, int64_t k = 0, int64_t l = 0) const {
    return reinterpret_cast<T*>(data + i * stride[0] + j * stride[1] + k * stride[2] + l * stride[3]);
  }

  // Another Python thread may write an index while a kernel runs. Reading it exactly once means
  // that the value which passed the range check is the value that gets used.
  int64_t index(int64_t i, int64_t j = 0) const { return *at<volatile int64_t>(i, j); }
};

struct Range {
  int64_t begin, end;
};

class Barrier;

// One thread's handle on a parallel region. Every thread runs every task, with a barrier between tasks.
struct Team {
  int rank;
  int size;
  char* scratch;  // private to this thread, 64-byte aligned, as large as the task declared
  std::atomic<const char*>* error;
  Barrier* meeting;

  Range share(int64_t count) const { return {count * rank / size, count * (rank + 1) / size}; }
  void fail(const char* message) const { error->store(message); }
  void barrier() const;
};

// Hands out aligned pieces of a thread's scratch memory. Without memory it only adds up their sizes,
// so one constructor both declares what a kernel needs and lays it out.
class Arena {
 public:
  explicit Arena(char* memory = nullptr) : memory_(memory) {}

  template <typename T = float>
  T* take(int64_t count) {
    T* piece = memory_ ? reinterpret_cast<T*>(memory_ + used_) : nullptr;
    used_ += round_up(count * int64_t(sizeof(T)), 64);
    return piece;
  }

  int64_t used() const { return used_; }

 private:
  char* memory_;
  int64_t used_ = 0;
};

}  // namespace onlinespec

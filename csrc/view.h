// A strided array whose extent the bindings have checked, and the thread team that works on it.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>

namespace onlinespec {

// A node's ancestors are one 64-bit mask.
constexpr int64_t kMaxTreeNodes = 64;

enum class DType { f32, f16, bf16, i64, u8 };

constexpr int64_t item_size(DType dtype) {
  return dtype == DType::i64 ? 8 : dtype == DType::f32 ? 4 : dtype == DType::u8 ? 1 : 2;
}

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

  // Without its first dimension. An argument that was left out stays so.
  View row(int64_t i) const {
    View part{at(i), dtype, std::max(ndim - 1, 0)};
    std::copy_n(shape + 1, part.ndim, part.shape);
    std::copy_n(stride + 1, part.ndim, part.stride);
    return part;
  }

  // A stretch of its first dimension.
  View slice(int64_t begin, int64_t end) const {
    View part = *this;
    part.data = at(begin), part.shape[0] = end - begin;
    return part;
  }

  // Another Python thread may write an index while a kernel runs. Reading it exactly once means
  // that the value which passed the range check is the value that gets used.
  int64_t index(int64_t i, int64_t j = 0) const { return *at<volatile int64_t>(i, j); }
};

struct Range {
  int64_t begin, end;
};

class Meeting;

// One thread's handle on a parallel region. Every thread runs every task, with a barrier between tasks.
struct Team {
  int rank;
  int size;
  char* scratch;  // this thread's: 64-byte aligned, and as large as the task declared
  int64_t scratch_stride;
  std::atomic<const char*>* error;
  Meeting* meeting;

  Range share_of(int owner, int64_t count) const { return {count * owner / size, count * (owner + 1) / size}; }
  Range share(int64_t count) const { return share_of(rank, count); }
  void fail(const char* message) const { error->store(message); }
  void barrier() const;

  // Takes one of the `count` pieces of work that `owner` has until the next barrier, or returns -1 if none is left.
  // The owner gets them from the first on, and other threads from the last.
  int64_t claim(int owner, int64_t count) const;

  // Whose pieces this thread claims in each turn, from 0 on: its own and then the others', or -1 once all are taken.
  // Cores are seldom equally fast, and this keeps a slow one from holding up the rest.
  int owner_in_turn(int turn) const;

  // The same piece of another thread's scratch. A barrier must lie between one thread's write and another's read.
  template <typename T>
  T* counterpart(T* piece, int other) const {
    return reinterpret_cast<T*>(reinterpret_cast<char*>(piece) + (other - rank) * scratch_stride);
  }
};

// Deals out the items below `count` among a team, each to one thread: `for (Claims items(team, count); items.next();)`.
// A thread gets its own share in order, and then helps the others. Only one deal may lie between two barriers.
class Claims {
 public:
  Claims(const Team& team, int64_t count) : team_(team), count_(count) {}

  bool next() {
    for (; owner_ >= 0; owner_ = team_.owner_in_turn(++turn_)) {
      const Range share = team_.share_of(owner_, count_);
      const int64_t claimed = share.begin < share.end ? team_.claim(owner_, share.end - share.begin) : -1;
      if (claimed >= 0) return item_ = share.begin + claimed, true;
    }
    return false;
  }

  int64_t operator*() const { return item_; }

 private:
  const Team& team_;
  const int64_t count_;
  int turn_ = 0, owner_ = team_.rank;
  int64_t item_ = -1;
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

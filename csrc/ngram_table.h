// A fixed-size hash table from contexts to their heaviest successors.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace onlinespec {

struct alignas(64) Successors {
  static constexpr int kSlots = 6;
  uint32_t check;  // the context hash's upper half; 0 marks a free entry
  uint32_t stamp;  // the request that last touched it
  float total;
  int32_t latest;
  int32_t tokens[kSlots];
  float weights[kSlots];  // 0 marks a free slot

  void add(int32_t token, float weight) {
    int slot = 0;
    for (int i = 0; i < kSlots; ++i) {
      if (tokens[i] == token && weights[i] > 0) {
        weights[i] += weight;
        return;
      }
      if (weights[i] < weights[slot]) slot = i;
    }
    // A newcomer wears the lightest successor down, so that stray tokens do not push out steady ones.
    if (weights[slot] > weight)
      weights[slot] -= weight / 2;
    else
      tokens[slot] = token, weights[slot] = weight;
  }
};

class NgramTable {
 public:
  // An entry counts half as much against eviction after `half_life` requests without use.
  NgramTable(size_t entries, float half_life) : entries_(entries / kWays * kWays), half_life_(half_life) {}

  void prefetch(uint64_t hash) const { __builtin_prefetch(&entries_[bucket(hash)]); }

  const Successors* find(uint64_t hash) const {
    const Successors* ways = &entries_[bucket(hash)];
    for (size_t way = 0; way < kWays && ways[way].check; ++way)
      if (ways[way].check == check(hash)) return &ways[way];
    return nullptr;
  }

  Successors& claim(uint64_t hash, uint32_t now) {
    Successors *ways = &entries_[bucket(hash)], *victim = ways;
    const auto worth = [&](const Successors& entry) { return entry.total / (1 + (now - entry.stamp) / half_life_); };
    for (size_t way = 0; way < kWays; ++way) {
      if (ways[way].check == check(hash)) {
        ways[way].stamp = now;
        return ways[way];
      }
      if (worth(ways[way]) < worth(*victim)) victim = &ways[way];
    }
    return *victim = Successors{check(hash), now, 0, -1, {}, {}};
  }

  std::vector<Successors>& entries() { return entries_; }

 private:
  static constexpr size_t kWays = 4;
  static uint32_t check(uint64_t hash) { return uint32_t(hash >> 32) | 1; }
  size_t bucket(uint64_t hash) const { return uint32_t(hash) % (entries_.size() / kWays) * kWays; }

  std::vector<Successors> entries_;
  float half_life_;
};

}  // namespace onlinespec

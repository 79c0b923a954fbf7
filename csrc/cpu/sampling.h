// Drawing one token from a padded row: keyed noise, temperature, top-k, top-p and min-p.
// onlinespec_kernels/sampling.py defines the same noise and filters, bit for bit where integers allow.

struct Noise : NoiseKey {
  using NoiseKey::NoiseKey;

  // In (0, 1), for the tokens from `start` on.
  INLINE Vec uniforms(int64_t start) const {
    BitVec bits = (BitVec)lane_numbers() + uint32_t(start);
    hash(bits);
    const Vec value = (__builtin_convertvector((IntVec)(bits >> 1), Vec) + 0.5f) * 0x1p-31f;
    return select(value < 1.f, value, splat(0x1.fffffep-1f));
  }
};

// Rows are handled in blocks, and a block whose largest value cannot matter is skipped whole.
constexpr int64_t kBlock = 128;

struct Row {
  float *values, *block_largest;  // padded to whole blocks
  int64_t count, blocks;
  float largest;
  bool has_nan;

  Row(int64_t count, Arena& arena)
      : values(arena.take(round_up(count, kBlock))),
        block_largest(arena.take(ceil_div(count, kBlock))),
        count(count),
        blocks(ceil_div(count, kBlock)) {}

  float* block(int64_t index) const { return values + index * kBlock; }

  void read(DType dtype, const char* source, float padding) {
    measure([&](int64_t b) {
      const int64_t size = std::min(kBlock, count - b * kBlock);
      widen(dtype, source + b * kBlock * item_size(dtype), block(b), size, padding);
      std::fill(block(b) + padded(size), block(b) + kBlock, padding);
    });
  }

  // Rules out each token whose bit is clear, as onlinespec_kernels/token_masks.py defines it.
  void mask(const uint8_t* allowed) {
    measure([&](int64_t b) {
      uint32_t words[kBlock / 32] = {};
      std::memcpy(words, allowed + b * kBlock / 8, ceil_div(std::min(kBlock, count - b * kBlock), 8));
      for (int64_t i = 0; i < kBlock; i += kLanes) {
        const BitVec bits = (BitVec{} + (words[i / 32] >> i % 32)) >> (BitVec)lane_numbers();
        store(block(b) + i, select((bits & 1) != 0, load(block(b) + i), splat(-kInfinity)));
      }
    });
  }

  // Finds the maxima and any NaN. It calls fill(index) just before it looks at a block.
  template <typename Fill>
  INLINE void measure(Fill fill) {
    IntVec nans{};
    largest = -kInfinity;
    for (int64_t b = 0; b < blocks; ++b) {
      fill(b);
      Vec top = splat(-kInfinity);
      UNROLL for (int64_t i = 0; i < kBlock; i += kLanes) {
        const Vec value = load(block(b) + i);
        nans |= value != value;
        top = larger(value, top);
      }
      block_largest[b] = largest_lane(top);
      largest = std::max(largest, block_largest[b]);
    }
    has_nan = any(nans);
  }

  // -1 if every token is ruled out.
  int64_t argmax() const {
    if (largest == -kInfinity) return -1;
    const float* first = block(std::find(block_largest, block_largest + blocks, largest) - block_largest);
    return std::find(first, first + kBlock, largest) - values;
  }

  // Calls visit(id) for each value of at least `bar`.
  template <typename Visit>
  INLINE void each_from(float bar, Visit visit) const {
    for (int64_t b = 0; b < blocks; ++b)
      for (int64_t i = b * kBlock; block_largest[b] >= bar && i < (b + 1) * kBlock; i += kLanes)
        if (any(load(values + i) >= bar))
          for (int64_t id = i; id < std::min(i + kLanes, count); ++id)
            if (values[id] >= bar) visit(id);
  }
};

// argmax of weight / exponential noise, which samples in proportion to weight; -1 if none is positive.
// The noise -log(1 - u) is at least u, which rules out nearly every token without a logarithm.
static int64_t race(const Row& weights, const Noise& noise) {
  int64_t winner = -1;
  float best = 0;
  for (int64_t b = 0; b < weights.blocks; ++b)
    for (int64_t i = b * kBlock; weights.block_largest[b] > best * 0x1p-32f && i < (b + 1) * kBlock; i += kLanes) {
      const Vec weight = load(weights.values + i);
      if (!any(weight > 0.f)) continue;
      const Vec uniform = noise.uniforms(i);
      if (!any(weight > uniform * best)) continue;
      for (int lane = 0; lane < kLanes && i + lane < weights.count; ++lane) {
        const float score = weight[lane] > uniform[lane] * best ? weight[lane] / -std::log1p(-uniform[lane]) : 0;
        if (score > best) best = score, winner = i + lane;
      }
    }
  return winner;
}

// Orders tokens by score, then by id.
static inline uint64_t sort_key(float score, int64_t id) {
  const float unsigned_zero = score + 0.f;
  const uint32_t bits = load<uint32_t>(&unsigned_zero);
  return uint64_t(bits >> 31 ? ~bits : bits | 0x80000000u) << 32 | uint32_t(id);
}

// `spare` has room for a value per block.
static float kth_largest(const Row& scores, uint64_t* keys, float* spare, int64_t k) {
  // k blocks reach the kth largest block maximum, so the kth largest score is no lower.
  float bar = -kInfinity;
  if (k <= scores.blocks) {
    std::copy_n(scores.block_largest, scores.blocks, spare);
    std::nth_element(spare, spare + k - 1, spare + scores.blocks, std::greater<float>());
    bar = spare[k - 1];
  }
  int64_t size = 0;
  scores.each_from(bar, [&](int64_t id) { keys[size++] = sort_key(scores.values[id], id); });
  std::nth_element(keys, keys + k - 1, keys + size, std::greater<uint64_t>());
  return scores.values[uint32_t(keys[k - 1])];
}

// Keeps each token that has less than `mass` ranked above it, and returns the weight kept.
static float keep_nucleus(const Row& scores, const Row& row, uint64_t* keys, float total, float mass) {
  // Tokens lighter than this weigh less than the excluded tail even all together.
  const float floor = std::clamp((total - mass) / row.count * 0.5f, std::numeric_limits<float>::min(), 0.5f);
  float* weights = row.values;
  int64_t size = 0;
  row.each_from(floor, [&](int64_t id) { keys[size++] = sort_key(scores.values[id], id); });
  for (int64_t b = 0; b < row.blocks; ++b)
    for (int64_t i = b * kBlock; row.block_largest[b] > 0 && i < (b + 1) * kBlock; i += kLanes)
      store(weights + i, select(load(weights + i) >= floor, load(weights + i), Vec{}));
  // Bisection by rank: keys before `low` are kept and weigh `kept`; keys from `high` on are dropped.
  int64_t low = 0, high = size;
  double kept = 0;
  while (low < high) {
    const int64_t middle = (low + high) / 2;
    std::nth_element(keys + low, keys + middle, keys + high, std::greater<uint64_t>());
    double above = kept;
    for (int64_t i = low; i < middle; ++i) above += weights[uint32_t(keys[i])];
    if (above < mass || middle == 0)
      kept = above + weights[uint32_t(keys[middle])], low = middle + 1;
    else
      high = middle;
  }
  for (int64_t i = low; i < size; ++i) weights[uint32_t(keys[i])] = 0;
  return kept;
}

// Drops the weights of the scores below `bar`, and returns the weight kept.
static float keep_from(const Row& scores, const Row& weights, float bar) {
  double total = 0;
  for (int64_t b = 0; b < scores.blocks; ++b) {
    if (scores.block_largest[b] < bar) weights.block_largest[b] = 0;
    Vec partial{};
    for (int64_t i = b * kBlock; weights.block_largest[b] > 0 && i < (b + 1) * kBlock; i += kLanes) {
      const Vec weight = select(load(scores.values + i) >= bar, load(weights.values + i), Vec{});
      store(weights.values + i, weight);
      partial += weight;
    }
    total += sum(partial);
  }
  return total;
}

// Fills `weights` with the unnormalised filtered distribution and returns its sum, or 0 if there is none.
// Its block maxima are upper bounds, and a block whose bound is 0 is left unwritten.
static float filtered_weights(const Row& scores, Row& weights, uint64_t* keys, float temperature, int64_t top_k,
                              float top_p, float min_p) {
  const float largest = scores.largest, coldness = std::min(1 / temperature, std::numeric_limits<float>::max());
  if (!std::isfinite(largest) || !std::isfinite(temperature)) return 0;
  const bool truncates = top_k > 0 && top_k < scores.count;
  const float bar = truncates ? kth_largest(scores, keys, weights.block_largest, top_k) : -kInfinity;
  double total = 0;
  for (int64_t b = 0; b < scores.blocks; ++b) {
    weights.block_largest[b] = 0;
    if (scores.block_largest[b] < bar) continue;
    Vec partial{}, top{};
    for (int64_t i = b * kBlock; i < (b + 1) * kBlock; i += kLanes) {
      const Vec score = load(scores.values + i),
                weight = select(score >= bar, exp((score - largest) * coldness), Vec{});
      store(weights.values + i, weight);
      partial += weight;
      top = larger(weight, top);
    }
    weights.block_largest[b] = largest_lane(top);
    total += sum(partial);
  }
  if (top_p < 1) total = keep_nucleus(scores, weights, keys, total, std::max(top_p, 0.f) * total);
  return min_p > 0 ? keep_from(scores, weights, largest + temperature * std::log(min_p)) : total;
}

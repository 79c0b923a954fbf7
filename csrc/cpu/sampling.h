// Drawing one token from a padded row: keyed noise, temperature, top-k and top-p.
// onlinespec_kernels/sampling.py defines the same noise and filters, bit for bit where integers allow.

template <typename Bits>
static INLINE Bits scramble(Bits x) {
  x = (x ^ x >> 16) * 0x7feb352du;
  x = (x ^ x >> 15) * 0x846ca68bu;
  return x ^ x >> 16;
}

struct Noise {
  enum Stream : uint32_t { kTarget, kAcceptance };
  uint32_t first, second;

  Noise(uint64_t seed, uint64_t position, Stream stream)
      : first(scramble(uint32_t(seed) ^ scramble(uint32_t(position) * 4 + stream + 1))),
        second(scramble(uint32_t(seed >> 32) + scramble(first + uint32_t(position)))) {}

  // In (0, 1), for the tokens from `start` on.
  INLINE Vec uniforms(int64_t start) const {
    const BitVec bits = scramble(scramble(((BitVec)lane_numbers() + uint32_t(start)) ^ first) + second);
    const Vec value = (__builtin_convertvector((IntVec)(bits >> 1), Vec) + 0.5f) * 0x1p-31f;
    return select(value < 1.f, value, splat(0x1.fffffep-1f));
  }
};

static bool has_nan(const float* row, int64_t count) {
  IntVec found{};
  for (int64_t i = 0; i < count; i += kLanes) found |= load(row + i) != load(row + i);
  return any(found);
}

// -1 if every token is ruled out.
static int64_t argmax(const float* row, int64_t count) {
  const float largest = row_max(row, count);
  if (largest == -kInfinity) return -1;
  int64_t i = 0;
  while (!any(load(row + i) == largest)) i += kLanes;
  while (row[i] != largest) ++i;
  return i;
}

// argmax of weight / exponential noise, which samples in proportion to weight; -1 if none is positive.
// The noise -log(1 - u) is at least u, which rules out nearly every token without a logarithm.
static int64_t race(const float* weights, int64_t count, const Noise& noise) {
  int64_t winner = -1;
  float best = 0;
  for (int64_t i = 0; i < count; i += kLanes) {
    const Vec weight = load(weights + i), uniform = noise.uniforms(i);
    if (!any(weight > uniform * best)) continue;
    for (int lane = 0; lane < kLanes && i + lane < count; ++lane) {
      const float score = weight[lane] / -std::log1p(-uniform[lane]);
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

static float kth_largest(const float* scores, uint64_t* keys, int64_t count, int64_t k) {
  // Candidates gather until there are 2k; then the best k stay and raise the bar.
  float bar = -kInfinity;
  int64_t size = 0;
  const auto keep_best = [&] {
    std::nth_element(keys, keys + k - 1, keys + size, std::greater<uint64_t>());
    bar = scores[uint32_t(keys[k - 1])];
    size = k;
  };
  for (int64_t i = 0; i < count; i += kLanes) {
    if (!any(load(scores + i) > bar)) continue;
    for (int64_t id = i; id < i + kLanes; ++id)
      if (scores[id] > bar) keys[size++] = sort_key(scores[id], id);
    if (size >= 2 * k) keep_best();
  }
  if (size >= k) keep_best();
  return bar;
}

// Keeps each token that has less than `mass` ranked above it, and returns the weight kept.
static float keep_nucleus(const float* scores, float* weights, uint64_t* keys, int64_t count, float total, float mass) {
  // Tokens this light weigh less than the excluded tail even all together.
  const float floor = std::min((total - mass) / count * 0.5f, 0.5f);
  int64_t size = 0;
  for (int64_t i = 0; i < count; i += kLanes) {
    const Vec weight = load(weights + i);
    store(weights + i, select(weight > floor, weight, Vec{}));
    if (!any(weight > floor)) continue;
    for (int64_t id = i; id < std::min<int64_t>(i + kLanes, count); ++id)
      if (weights[id] > 0) keys[size++] = sort_key(scores[id], id);
  }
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

// Fills `weights` with the unnormalised filtered distribution and returns its sum, or 0 if there is none.
static float filtered_weights(const float* scores, float* weights, uint64_t* keys, int64_t count, float temperature,
                              int64_t top_k, float top_p) {
  const float largest = row_max(scores, count);
  if (!std::isfinite(largest) || !std::isfinite(temperature)) return 0;
  const float bar = top_k > 0 && top_k < count ? kth_largest(scores, keys, count, top_k) : -kInfinity;
  const float total = row_sum(count, [&](int64_t i) {
    const Vec score = load(scores + i);
    const Vec weight = any(score >= bar) ? select(score >= bar, exp((score - largest) / temperature), Vec{}) : Vec{};
    store(weights + i, weight);
    return weight;
  });
  return top_p < 1 ? keep_nucleus(scores, weights, keys, count, total, top_p * total) : total;
}

// What a drafter on the host needs for one tree node at a time, in the calling thread.

// Four rows at once, for independent sums. The rows may lie anywhere, so those that come next are fetched ahead.
static void dots(const BFloat16* const* rows, int64_t count, const float* x, int64_t size, float* out) {
  constexpr int64_t kAhead = 8;
  for (int64_t first = 0; first < count; first += 4) {
    const char *group[4], *later[4];
    UNROLL for (int r = 0; r < 4; ++r) {
      group[r] = reinterpret_cast<const char*>(rows[std::min(first + r, count - 1)]);
      later[r] = reinterpret_cast<const char*>(rows[std::min(first + r + kAhead, count - 1)]);
    }
    Vec totals[4] = {};
    for (int64_t line = 0; line < size; line += kDotStep) {
      UNROLL for (int r = 0; r < 4; ++r) __builtin_prefetch(later[r] + 2 * line);
      UNROLL for (int i = 0; i < kDotStep; i += kLanes) UNROLL for (int r = 0; r < 4; ++r) totals[r] =
          fma(load_as<DType::bf16>(group[r] + 2 * (line + i)), load(x + line + i), totals[r]);
    }
    const Quad results = sums(totals[0], totals[1], totals[2], totals[3]);
    for (int64_t r = 0; r < std::min<int64_t>(4, count - first); ++r) out[first + r] = results[r];
  }
}

static void gate(float* gates, const float* values, int64_t size) {
  for (int64_t i = 0; i < size; i += kLanes) {
    const Vec x = larger(load(gates + i), splat(-80));
    store(gates + i, x / (1 + exp(-x)) * load(values + i));
  }
}

static float softmax_terms(float* logits, int64_t size) {
  return exponentiate(logits, row_max(logits, size), logits, size);
}

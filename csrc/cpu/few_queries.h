// Attention for a tile of at most four queries, as when many rows are decoded with next to no drafts. With a query in
// each lane most lanes would idle. Here they hold keys while scoring, and the head's items while summing values.
// Every sum runs in the order that `attend` uses, so the results are the same bit for bit. AVX2 and bf16 only.

constexpr int kFewQueries = 4;
constexpr int kKeyGroups = 2;  // of kLanes keys, scored side by side to hide the latency of a multiply-add

static INLINE Vec even_items(Vec pairs) { return (Vec)((BitVec)pairs << 16); }
static INLINE Vec odd_items(Vec pairs) { return (Vec)((BitVec)pairs & 0xffff0000); }

// Sixteen bytes of eight keys, turned so that vector p holds every key's pair p.
static INLINE void turn_pairs(const char* const* keys, int64_t offset, Vec (&pairs)[4]) {
  Vec both[4];
  UNROLL for (int i = 0; i < 4; ++i) both[i] = _mm256_set_m128(load<Quad>(keys[i + 4] + offset), load<Quad>(keys[i] + offset));
  const Vec low[2] = {_mm256_unpacklo_ps(both[0], both[1]), _mm256_unpacklo_ps(both[2], both[3])};
  const Vec high[2] = {_mm256_unpackhi_ps(both[0], both[1]), _mm256_unpackhi_ps(both[2], both[3])};
  pairs[0] = _mm256_shuffle_ps(low[0], low[1], 0x44), pairs[1] = _mm256_shuffle_ps(low[0], low[1], 0xee);
  pairs[2] = _mm256_shuffle_ps(high[0], high[1], 0x44), pairs[3] = _mm256_shuffle_ps(high[0], high[1], 0xee);
}

static INLINE void prefetch_line(const char* entry, int64_t offset) {
  __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(entry) + offset), 0, 2);
}

// Fills scores[query * stride + key - visible.begin], and fetches the first values towards the end.
template <int queries>
static bool score_keys(const AttentionArgs& args, int64_t row, int64_t head, const Visibility& visible,
                       const AttentionScratch& scratch, int64_t stride) {
  const CacheArgs& cache = args.cache;
  const int64_t size = args.query.shape[3], count = visible.end - visible.begin;
  constexpr int kKeys = kKeyGroups * kLanes;
  Entries entries{cache.keys, cache.map, row, head, visible.begin}, values{cache.values, cache.map, row, head, visible.begin};
  Entries ahead{cache.keys, cache.map, row, head, visible.begin + kKeyBlock};
  for (int64_t start = 0; start < count; start += kKeys) {
    const char *keys[kKeys], *later[kKeys];
    for (int i = 0; i < kKeys; ++i) {
      if (!(keys[i] = start + i < count ? entries.next() : keys[0])) return false;
      later[i] = (start + i + kKeyBlock < count ? ahead : values).next();
    }
    Vec dots[kKeyGroups][queries] = {};
    for (int64_t d = 0; d < size; d += 8) UNROLL for (int g = 0; g < kKeyGroups; ++g) {
      // Prefetches are spread over the arithmetic, because a burst of them stalls it.
      UNROLL for (int i = 0; i < 2; ++i) prefetch_line(later[d % 32 / 2 + 2 * g + i], d / 32 * 64);
      Vec pairs[4];
      turn_pairs(keys + g * kLanes, 2 * d, pairs);
      UNROLL for (int i = 0; i < 8; ++i) {
        const Vec items = i % 2 ? odd_items(pairs[i / 2]) : even_items(pairs[i / 2]);
        UNROLL for (int q = 0; q < queries; ++q)
          dots[g][q] = fma(items, splat(scratch.queries[(d + i) * kLanes + q]), dots[g][q]);
      }
      asm volatile("" ::: "memory");  // the queries are read again for the next group, as no register is free
    }
    UNROLL for (int g = 0; g < kKeyGroups; ++g) UNROLL for (int q = 0; q < queries; ++q)
      store(scratch.scores + q * stride + start + g * kLanes, dots[g][q] * args.scale);
  }
  const auto hide = [&](int64_t first, int64_t end) {
    for (int64_t key = first; key < end; ++key) {
      const IntVec seen = visible.sees(key, 0);
      for (int q = 0; q < queries; ++q)
        if (!seen[q]) scratch.scores[q * stride + key - visible.begin] = -kInfinity;
    }
  };
  hide(visible.begin, std::min(visible.common.begin, visible.end));
  hide(std::max(visible.common.end, visible.begin), visible.begin + stride);
  return true;
}

// Reads and fills the scratch as attend<1> does.
template <int queries>
static bool attend_few(const AttentionArgs& args, int64_t row, int64_t head, const Visibility& visible,
                       const AttentionScratch& scratch) {
  const int64_t size = args.query.shape[3], count = visible.end - visible.begin;
  if (count <= 0) return true;  // all are padding
  const int64_t stride = round_up(count, kKeyGroups * kLanes);
  if (!score_keys<queries>(args, row, head, visible, scratch, stride)) return false;
  for (float* scores = scratch.scores; scores < scratch.scores + queries * stride; scores += stride) {
    const float largest = std::max(row_max(scores, stride), -std::numeric_limits<float>::max());
    for (int64_t i = 0; i < stride; i += kLanes) store(scores + i, exp(load(scores + i) - largest));
  }

  // The block holds each query's sums, sixteen items at a time: the even ones, then the odd ones.
  float *sums = scratch.block, *zeros = sums + queries * size, totals[queries] = {};
  std::memset(sums, 0, (queries + 1) * size * sizeof(float));
  Entries entries{args.cache.values, args.cache.map, row, head, visible.begin};
  Entries ahead{args.cache.values, args.cache.map, row, head, visible.begin + kKeyBlock};
  for (int64_t start = 0; start < count; start += kKeyBlock) {
    const int64_t keys = std::min<int64_t>(kKeyBlock, count - start);
    const float* weights = scratch.scores + start;
    const char *values[kKeyBlock], *later[kKeyBlock];
    for (int64_t i = 0; i < keys; ++i) {
      if (!(values[i] = entries.next())) return false;
      later[i] = start + i + kKeyBlock < count ? ahead.next() : values[i];
      if (visible.is_unused(visible.begin + start + i)) values[i] = reinterpret_cast<const char*>(zeros);
      UNROLL for (int q = 0; q < queries; ++q) totals[q] += weights[q * stride + i];
    }
    for (int64_t d = 0; d < size; d += 2 * kLanes) {
      Vec even[queries], odd[queries];
      UNROLL for (int q = 0; q < queries; ++q) even[q] = load(sums + q * size + d), odd[q] = load(sums + q * size + d + kLanes);
      for (int64_t i = 0; i < keys; ++i) {
        if (d / 16 % 2 == i % 2) prefetch_line(later[i], d / 32 * 64);
        const Vec pairs = load(values[i] + 2 * d);
        UNROLL for (int q = 0; q < queries; ++q) {
          const Vec weight = splat(weights[q * stride + i]);
          even[q] = fma(even_items(pairs), weight, even[q]), odd[q] = fma(odd_items(pairs), weight, odd[q]);
        }
      }
      UNROLL for (int q = 0; q < queries; ++q) store(sums + q * size + d, even[q]), store(sums + q * size + d + kLanes, odd[q]);
    }
  }
  for (int q = 0; q < queries; ++q) {
    const float share = 1.f / totals[q];
    for (int64_t d = 0; d < size; ++d)
      scratch.outputs[d * kLanes + q] = sums[q * size + d / 16 * 16 + d % 2 * kLanes + d % 16 / 2] * share;
  }
  return true;
}

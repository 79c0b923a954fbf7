// Attention of a tree (or a chain) over the cache. Lanes hold queries: those of one KV head are packed
// together, and keys are visited one at a time in text order. A hidden key adds an exact zero, so a
// token's output does not depend on where in a tree it stands, or on whether it stands in one.

constexpr int kQueryTile = 2 * kLanes;
constexpr int kKeyBlock = 48;

struct AttentionScratch {
  int64_t width;  // head size, padded to whole register tiles and vectors
  float *queries, *outputs;  // [width][queries]
  float* block;              // [kKeyBlock][width] keys or values
  float* scores;             // [keys][queries]

  AttentionScratch(const AttentionArgs& args, Arena& arena)
      : width(round_up(round_up(args.query.shape[3], 12), 16)),
        queries(arena.take(width * kQueryTile)),
        outputs(arena.take(width * kQueryTile)),
        block(arena.take(kKeyBlock * width)),
        scores(arena.take((args.cache.map.capacity() + kKeyBlock) * kQueryTile)) {}
};

// What each query of a tile sees: the keys first..last, and tree slots by bit.
struct Visibility {
  int32_t first[kQueryTile], last[kQueryTile];
  uint32_t slots[2][kQueryTile];
  int64_t begin = INT32_MAX, end = 0;  // covers every query's keys
  Range common{0, INT32_MAX};         // the keys that all of them see
  int64_t tree_start = INT32_MAX;
  uint64_t any_slots = 0;

  Visibility() {
    for (int lane = 0; lane < kQueryTile; ++lane) first[lane] = 0, last[lane] = -1, slots[0][lane] = slots[1][lane] = 0;
  }

  void add(int lane, const Place& place, int64_t window) {
    uint64_t mask = place.ancestors;
    while (window && __builtin_popcountll(mask) > window) mask &= mask - 1;
    first[lane] = window ? std::max<int64_t>(place.position - window + 1, 0) : 0;
    last[lane] = place.ancestors ? place.length - 1 : place.slot;
    slots[0][lane] = uint32_t(mask);
    slots[1][lane] = uint32_t(mask >> 32);
    begin = std::min<int64_t>(begin, first[lane]);
    end = std::max(end, place.slot + 1);
    common = {std::max<int64_t>(common.begin, first[lane]), std::min<int64_t>(common.end, last[lane] + 1)};
    if (mask) tree_start = place.length;
    any_slots |= mask;
  }

  INLINE IntVec sees(int64_t key, int lane) const {
    const uint64_t slot = key - tree_start;
    if (slot < 64) return (load<BitVec>(slots[slot / 32] + lane) >> uint32_t(slot % 32) & 1) != 0;
    return (load<IntVec>(first + lane) <= int32_t(key)) & (load<IntVec>(last + lane) >= int32_t(key));
  }

  // Such a slot may hold anything, NaN included, left by an earlier round.
  bool is_unused(int64_t key) const { return uint64_t(key - tree_start) < 64 && !(any_slots >> (key - tree_start) & 1); }
};

// totals[r] += sum over k of scalars[r * row_stride + k * step] * vectors[k]
template <int rows, int vectors>
static INLINE void accumulate(Vec (&totals)[rows][vectors], const float* scalars, int64_t row_stride, int64_t step,
                              const float* lanes, int64_t count) {
  PRAGMA(GCC unroll 2)
  for (int64_t k = 0; k < count; ++k, scalars += step, lanes += vectors * kLanes)
    UNROLL for (int r = 0; r < rows; ++r) {
      const Vec scalar = splat(scalars[r * row_stride]);
      UNROLL for (int v = 0; v < vectors; ++v) totals[r][v] = fma(scalar, load(lanes + v * kLanes), totals[r][v]);
    }
}

// Walks over a row's keys or values in text order, a page at a time.
struct Entries {
  const View& cache;
  const PageMap& map;
  int64_t row, head, slot;
  const char* address = nullptr;  // null outside the cache
  int64_t left = 0;               // in this page

  INLINE const char* next() {
    if (left == 0) {
      const Location location = map.locate(row, slot);
      address = location ? cache.at(location.page, head, location.offset) : nullptr;
      left = map.page_size - location.offset;
    } else if (address) {
      address += cache.stride[2];
    }
    ++slot, --left;
    return address;
  }
};

static INLINE void prefetch_entry(const char* entry, int64_t bytes) {
  for (int64_t line = 0; entry && line < bytes; line += 64) __builtin_prefetch(entry + line, 0, 2);
}

// Returns false if a key lies in no page of the cache.
template <DType dtype>
static bool widen_block_as(const View& cache, const PageMap& map, int64_t row, int64_t head, int64_t start,
                           int64_t count, const Visibility& visible, const AttentionScratch& scratch) {
  const int64_t size = cache.shape[3], width = scratch.width;
  float* block = scratch.block;
  Entries entries{cache, map, row, head, start}, ahead{cache, map, row, head, start + kKeyBlock};
  for (int64_t i = 0; i < count; ++i) {
    const char* source = entries.next();
    if (!source) return false;
    prefetch_entry(ahead.next(), size * item_size(dtype));
    widen_as<dtype>(source, block + i * width, size, 0);
  }
  for (int64_t key = std::max(start, visible.tree_start); key < start + count; ++key)
    if (visible.is_unused(key)) std::memset(block + (key - start) * width, 0, width * sizeof(float));
  return true;
}

// Reads scratch.queries and fills scratch.outputs, both with a row stride of `vectors` vectors.
// Returns false as widen_block_as does.
template <int vectors>
static bool attend(const AttentionArgs& args, int64_t row, int64_t head, const Visibility& visible,
                   const AttentionScratch& scratch) {
  constexpr int tile = vectors * kLanes, rows = 12 / vectors;
  const int64_t size = args.query.shape[3], width = scratch.width;
  const Range common = visible.common;
  const float scale = args.scale;
  const auto widen_block = args.query.dtype == DType::bf16  ? widen_block_as<DType::bf16>
                           : args.query.dtype == DType::f16 ? widen_block_as<DType::f16>
                                                            : widen_block_as<DType::f32>;
  Vec largest[vectors], total[vectors];
  for (int v = 0; v < vectors; ++v) largest[v] = splat(-std::numeric_limits<float>::max()), total[v] = Vec{};

  for (int64_t start = visible.begin; start < visible.end; start += kKeyBlock) {
    const int64_t count = std::min<int64_t>(kKeyBlock, visible.end - start);
    if (!widen_block(args.cache.keys, args.cache.map, row, head, start, count, visible, scratch)) return false;
    for (int64_t i = 0; i < count; i += rows) {
      Vec dots[rows][vectors];
      UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int v = 0; v < vectors; ++v) dots[r][v] = Vec{};
      accumulate(dots, scratch.block + i * width, width, 1, scratch.queries, size);
      float* scores = scratch.scores + (start + i - visible.begin) * tile;
      UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int v = 0; v < vectors; ++v)
        store(scores + r * tile + v * kLanes, dots[r][v] * scale);
    }
    for (int64_t key = start; key < start + count; ++key) UNROLL for (int v = 0; v < vectors; ++v) {
      float* score = scratch.scores + (key - visible.begin) * tile + v * kLanes;
      if (key < common.begin || key >= common.end)
        store(score, select(visible.sees(key, v * kLanes), load(score), splat(-kInfinity)));
      largest[v] = larger(load(score), largest[v]);
    }
  }

  std::memset(scratch.outputs, 0, width * tile * sizeof(float));
  for (int64_t start = visible.begin; start < visible.end; start += kKeyBlock) {
    const int64_t count = std::min<int64_t>(kKeyBlock, visible.end - start);
    float* weights = scratch.scores + (start - visible.begin) * tile;
    for (int64_t i = 0; i < count; ++i) UNROLL for (int v = 0; v < vectors; ++v) {
      const Vec weight = exp(load(weights + i * tile + v * kLanes) - largest[v]);
      store(weights + i * tile + v * kLanes, weight);
      total[v] += weight;
    }
    if (!widen_block(args.cache.values, args.cache.map, row, head, start, count, visible, scratch)) return false;
    for (int64_t d = 0; d < size; d += rows) {
      float* outputs = scratch.outputs + d * tile;
      Vec sums[rows][vectors];
      UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int v = 0; v < vectors; ++v)
        sums[r][v] = load(outputs + r * tile + v * kLanes);
      accumulate(sums, scratch.block + d, 1, width, weights, count);
      UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int v = 0; v < vectors; ++v)
        store(outputs + r * tile + v * kLanes, sums[r][v]);
    }
  }

  for (int v = 0; v < vectors; ++v) {
    const Vec share = 1.f / total[v];
    for (int64_t d = 0; d < size; ++d) {
      float* output = scratch.outputs + d * tile + v * kLanes;
      store(output, load(output) * share);
    }
  }
  return true;
}

#if defined(USE_AVX2)
#include "few_queries.h"
#endif

static auto attend_for([[maybe_unused]] const View& query, int count) {
#if defined(USE_AVX2)
  static constexpr decltype(&attend<1>) few[kFewQueries] = {attend_few<1>, attend_few<2>, attend_few<3>, attend_few<4>};
  if (count <= kFewQueries && query.dtype == DType::bf16 && query.shape[3] % (2 * kLanes) == 0) return few[count - 1];
#endif
  return count > kLanes ? attend<2> : attend<1>;
}

static void run_tree_attention(const AttentionArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const AttentionScratch scratch(args, arena);
  const int64_t size = args.query.shape[3], kv_heads = args.cache.keys.shape[1], group = args.query.shape[2] / kv_heads;
  const int64_t queries = args.query.shape[1] * group, tiles = ceil_div(queries, kQueryTile);
  std::memset(scratch.block, 0, kKeyBlock * scratch.width * sizeof(float));
  // Round robin, because a chain's later tiles see more keys than its first ones.
  for (int64_t job = team.rank; job < args.query.shape[0] * kv_heads * tiles; job += team.size) {
    const int64_t row = job / tiles / kv_heads, head = job / tiles % kv_heads, first = job % tiles * kQueryTile;
    const int count = std::min<int64_t>(kQueryTile, queries - first), tile = count > kLanes ? kQueryTile : kLanes;
    Visibility visible;
    std::memset(scratch.queries, 0, size * tile * sizeof(float));
    for (int lane = 0; lane < count; ++lane) {
      const int64_t node = (first + lane) / group;
      const Place place(args.cache, row, node);
      if (place.is_padding) continue;
      if (!place.in_bounds) return team.fail("tree_attention: a token falls outside the cache");
      visible.add(lane, place, args.window);
      widen(args.query.dtype, args.query.at(row, node, head * group + (first + lane) % group), scratch.block, size);
      for (int64_t d = 0; d < size; ++d) scratch.queries[d * tile + lane] = scratch.block[d];
    }
    if (!attend_for(args.query, count)(args, row, head, visible, scratch))
      return team.fail("tree_attention: a page lies outside the cache");
    for (int lane = 0; lane < count; ++lane) {
      const bool is_padding = visible.last[lane] < 0 && !(visible.slots[0][lane] | visible.slots[1][lane]);
      for (int64_t d = 0; d < size; ++d) scratch.block[d] = is_padding ? 0 : scratch.outputs[d * tile + lane];
      narrow(args.out.dtype, scratch.block,
             args.out.at(row, (first + lane) / group, head * group + (first + lane) % group), size);
    }
  }
}

static Task tree_attention(const AttentionArgs& args) { return task_with<AttentionScratch>(run_tree_attention, args); }

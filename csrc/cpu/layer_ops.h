// The row-wise steps of a decoder layer: RMSNorm with residual, SwiGLU, scaling, RoPE with cache write.

struct RowScratch {
  float *first, *second, *third;

  RowScratch(int64_t size, Arena& arena)
      : first(arena.take(size + kLanes)), second(arena.take(size + kLanes)), third(arena.take(size + kLanes)) {}
};

template <typename Args>
static Task row_task(Kernel<Args> kernel, const Args& args, int64_t size) {
  Arena arena;
  [[maybe_unused]] const RowScratch sizes(size, arena);
  return make_task(kernel, args, arena.used());
}

static void run_rms_norm(const RmsNormArgs& args, const Team& team) {
  const int64_t size = args.x.shape[1];
  const DType dtype = args.x.dtype;
  Arena arena(team.scratch);
  const RowScratch scratch(size, arena);
  float *x = scratch.first, *residual = scratch.second, *weight = scratch.third;
  if (args.weight) widen(dtype, args.weight.at(), weight, size);
  for (int64_t i = 0; i < size; i += kLanes) store(weight + i, args.weight ? load(weight + i) + args.offset : splat(1));
  const Range rows = team.share(args.x.shape[0]);
  for (int64_t row = rows.begin; row < rows.end; ++row) {
    widen(dtype, args.x.at(row), x, size);
    if (args.residual) {
      widen(dtype, args.residual.at(row), residual, size);
      for (int64_t i = 0; i < size; i += kLanes) store(x + i, load(x + i) + load(residual + i));
      narrow(dtype, x, args.residual.at(row), size);
      widen(dtype, args.residual.at(row), x, size);  // the norm sees the rounded sum, as in transformers
    }
    const float squares = row_sum(size, [&](int64_t i) { return load(x + i) * load(x + i); });
    const float scale = 1 / std::sqrt(squares / size + args.eps);
    for (int64_t i = 0; i < size; i += kLanes) store(x + i, load(x + i) * scale * load(weight + i));
    narrow(dtype, x, args.out.at(row), size);
  }
}

constexpr int64_t kRowChunk = 256;

// Calls visit(row, column, size) for this thread's share of the chunks of a matrix.
template <typename Visit>
static INLINE void for_each_chunk(const View& matrix, const Team& team, Visit visit) {
  const int64_t rows = matrix.shape[0];
  const Range chunks = team.share(rows * ceil_div(matrix.shape[1], kRowChunk));
  for (int64_t chunk = chunks.begin; chunk < chunks.end; ++chunk) {
    const int64_t column = chunk / rows * kRowChunk;
    visit(chunk % rows, column, std::min(kRowChunk, matrix.shape[1] - column));
  }
}

static INLINE Vec activated(Vec gate, Activation activation) {
  if (activation == Activation::silu) return times_sigmoid(gate, gate);
  if (activation == Activation::gelu_tanh)
    return times_sigmoid(gate, (gate + gate * gate * gate * 0.044715f) * 1.5957691216f);
  return activation == Activation::sigmoid ? times_sigmoid(splat(1), gate) : gate;
}

static void run_swiglu(const SwigluArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const RowScratch scratch(kRowChunk, arena);
  float *gate = scratch.first, *up = scratch.second;
  const Activation activation = args.activation;
  for_each_chunk(args.gate, team, [&](int64_t row, int64_t column, int64_t size) {
    widen(args.gate.dtype, args.gate.at(row, column), gate, size);
    widen(args.gate.dtype, args.up.at(row, column), up, size);
    for (int64_t i = 0; i < size; i += kLanes) store(gate + i, activated(load(gate + i), activation) * load(up + i));
    narrow(args.gate.dtype, gate, args.out.at(row, column), size);
  });
}

static void run_clamped_swiglu(const ClampedSwigluArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const RowScratch scratch(2 * kRowChunk, arena);
  float *pairs = scratch.first, *gate = scratch.second, *up = scratch.third;
  const Vec limit = splat(args.limit);
  std::fill(gate, gate + kRowChunk, 0.f), std::fill(up, up + kRowChunk, 0.f);
  for_each_chunk(args.out, team, [&](int64_t row, int64_t column, int64_t size) {
    widen(args.pairs.dtype, args.pairs.at(row, 2 * column), pairs, 2 * size);
    for (int64_t i = 0; i < size; ++i) gate[i] = pairs[2 * i], up[i] = pairs[2 * i + 1];
    for (int64_t i = 0; i < size; i += kLanes) {
      const auto capped = [&](Vec value) { return select(value > limit, limit, value); };  // NaN stays NaN
      const Vec g = capped(load(gate + i)), u = -capped(-capped(load(up + i)));
      store(gate + i, times_sigmoid(g, g * args.alpha) * (u + 1.f));
    }
    narrow(args.out.dtype, gate, args.out.at(row, column), size);
  });
}

static void run_scale_add(const ScaleAddArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const RowScratch scratch(kRowChunk, arena);
  float *x = scratch.first, *added = scratch.second;
  const float gain = args.gain ? scalar(args.gain.dtype, args.gain.at()) : 1, factor = args.factor, cap = args.cap;
  std::fill(added, added + kRowChunk, 0.f);
  for_each_chunk(args.x, team, [&](int64_t row, int64_t column, int64_t size) {
    widen(args.x.dtype, args.x.at(row, column), x, size);
    if (args.added) widen(args.added.dtype, args.added.at(row, column), added, size);
    for (int64_t i = 0; i < size; i += kLanes) {
      const Vec value = (load(x + i) * factor + load(added + i)) * gain;
      store(x + i, cap ? times_sigmoid(splat(2 * cap), value * (2 / cap)) - cap : value);
    }
    narrow(args.out.dtype, x, args.out.at(row, column), size);
  });
}

// A token's place: its cache slot and its position in the text.
struct Place {
  int64_t length, slot, position;
  uint64_t ancestors;
  bool is_padding, in_bounds;

  Place(const CacheArgs& cache, int64_t row, int64_t node) {
    length = cache.lengths.index(row);
    ancestors = cache.ancestors ? cache.ancestors.index(row, node) : 0;
    is_padding = cache.ancestors && !ancestors;
    const int64_t offset = ancestors ? 63 - __builtin_clzll(ancestors) : node;
    in_bounds = length >= 0 && length < cache.map.capacity() - offset;
    slot = in_bounds ? length + offset : 0;
    position = in_bounds && ancestors ? length + __builtin_popcountll(ancestors) - 1 : slot;
  }
};

// One head's items.
struct Head {
  DType dtype;
  char* items;

  char* at(int64_t item) const { return items + item * item_size(dtype); }
};

static void convert(Head source, Head target, Range items, const RowScratch& scratch) {
  widen(source.dtype, source.at(items.begin), scratch.first, items.end - items.begin);
  narrow(target.dtype, scratch.first, target.at(items.begin), items.end - items.begin);
}

static void rotate(Head source, Head target, const float* cos, const float* sin, int64_t half,
                   const RowScratch& scratch) {
  widen(source.dtype, source.at(0), scratch.first, half);
  widen(source.dtype, source.at(half), scratch.second, half);
  for (int64_t i = 0; i < half; i += kLanes) {
    const Vec low = load(scratch.first + i), high = load(scratch.second + i), c = load(cos + i), s = load(sin + i);
    store(scratch.first + i, low * c - high * s);
    store(scratch.second + i, high * c + low * s);
  }
  narrow(target.dtype, scratch.first, target.at(0), half);
  narrow(target.dtype, scratch.second, target.at(half), half);
}

static void run_rope_and_cache(const RopeArgs& args, const Team& team) {
  const int64_t nodes = args.query.shape[1], half = args.cos.shape[1];
  const int64_t size = args.query.shape[3];
  const DType dtype = args.query.dtype, cached = args.cache.keys.dtype;
  Arena arena(team.scratch);
  const RowScratch scratch(size + 2 * kLanes, arena);
  float *cos = scratch.third, *sin = scratch.third + padded(half);
  const Range tokens = team.share(args.query.shape[0] * nodes);
  for (int64_t token = tokens.begin; token < tokens.end; ++token) {
    const int64_t row = token / nodes, node = token % nodes;
    const Place place(args.cache, row, node);
    if (place.is_padding) continue;
    const Location entry = args.cache.map.locate(row, place.slot);
    if (!place.in_bounds || !entry) return team.fail("rope_and_cache: a token falls outside the cache");
    if (place.position >= args.cos.shape[0]) return team.fail("rope_and_cache: a position is past the rotary table");
    widen(DType::f32, args.cos.at(place.position), cos, half);
    widen(DType::f32, args.sin.at(place.position), sin, half);
    for (int64_t head = 0; head < args.query.shape[2]; ++head) {
      const Head query{dtype, args.query.at(row, node, head)};
      rotate(query, query, cos, sin, half, scratch);
    }
    for (int64_t head = 0; head < args.key.shape[2]; ++head) {
      const Head key{dtype, args.key.at(row, node, head)}, value{dtype, args.value.at(row, node, head)};
      const Head cached_key{cached, args.cache.keys.at(entry.page, head, entry.offset)};
      rotate(key, cached_key, cos, sin, half, scratch);
      convert(key, cached_key, {2 * half, size}, scratch);
      convert(value, {cached, args.cache.values.at(entry.page, head, entry.offset)}, {0, size}, scratch);
    }
  }
}

static Task rms_norm(const RmsNormArgs& args) { return row_task(run_rms_norm, args, args.x.shape[1]); }
static Task swiglu(const SwigluArgs& args) { return row_task(run_swiglu, args, kRowChunk); }
static Task clamped_swiglu(const ClampedSwigluArgs& args) { return row_task(run_clamped_swiglu, args, 2 * kRowChunk); }
static Task scale_add(const ScaleAddArgs& args) { return row_task(run_scale_add, args, kRowChunk); }
static Task rope_and_cache(const RopeArgs& args) {
  return row_task(run_rope_and_cache, args, args.query.shape[3] + 2 * kLanes);
}

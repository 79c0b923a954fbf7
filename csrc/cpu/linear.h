// out = x weight^T + bias for few rows, on the model's own row-major weights.
// Each output is one dot product in a fixed order, so it does not depend on the other rows.
//
// A thread cuts its share of the weights into long runs, one for each column of the register tile, and reads
// them side by side: a core's prefetcher draws about 40% more from several distant streams than from one.

constexpr int kTileRows = kLanes == 16 ? 6 : 4;  // rows x columns accumulators fill the register file
constexpr int kTileColumns = kLanes == 16 ? 4 : 3;
constexpr int kStep = 2 * kLanes;  // inputs per iteration: one vector of bf16 pairs
constexpr int kPanelTiles = 4;     // whose weights stay in cache while every row group visits them
constexpr int kStageTiles = 32;    // whose outputs are gathered in fp32 and narrowed together
constexpr int kStageStride = kTileColumns * kStageTiles + 16;
constexpr int kPrefetchBytes = 1024;

struct LinearScratch {
  int64_t depth;       // inputs, padded to whole steps
  int64_t block_rows;  // rows packed at a time, sized to stay in L2
  float *packed, *stage, *bias;

  LinearScratch(const LinearArgs& args, Arena& arena)
      : depth(round_up(args.x.shape[1], kStep)),
        block_rows(round_up(std::clamp<int64_t>(49152 / std::max<int64_t>(depth, 1), 16, 64), kTileRows)),
        packed(arena.take(block_rows * depth)),
        stage(arena.take(block_rows * kStageStride)),
        bias(arena.take(kStageStride)) {}
};

// Half of a step's weights. bf16 splits into even and odd items, which takes one shift or one mask.
template <DType dtype>
static INLINE Vec weight_half(const char* step, int half) {
  if constexpr (dtype == DType::bf16) return (Vec)(half ? load<BitVec>(step) & 0xffff0000 : load<BitVec>(step) << 16);
  return load_as<dtype>(step + half * kLanes * item_size(dtype));
}

// Lays x out as [row group][step][half][row in group][lane], in the order weight_half gives.
static void pack_rows(const View& x, int64_t first, int64_t rows, const LinearScratch& scratch) {
  const int64_t size = item_size(x.dtype), inputs = x.shape[1];
  for (int64_t row = 0; row < rows; ++row) {
    float* target = scratch.packed + row / kTileRows * kTileRows * scratch.depth + row % kTileRows * kLanes;
    for (int64_t k = 0; k < inputs; k += kStep) {
      const char* step = x.at(first + row, k);
      char tail[kStep * 4];
      if (k + kStep > inputs) {
        std::memset(tail, 0, sizeof tail);
        step = static_cast<char*>(std::memcpy(tail, step, (inputs - k) * size));
      }
      for (int half = 0; half < 2; ++half, target += kTileRows * kLanes)
        store(target, x.dtype == DType::bf16  ? weight_half<DType::bf16>(step, half)
                      : x.dtype == DType::f16 ? weight_half<DType::f16>(step, half)
                                              : weight_half<DType::f32>(step, half));
    }
  }
}

// Tile t takes the t-th weight row of each run. The last runs may overhang, and then repeat the last row.
struct Runs {
  Range share;
  int64_t length;

  explicit Runs(Range rows) : share(rows), length(ceil_div(rows.end - rows.begin, kTileColumns)) {}
  int64_t row(int run, int64_t tile) const { return share.begin + run * length + tile; }
};

// Walks ahead in every run while a panel is multiplied, so that memory and arithmetic overlap.
struct Prefetcher {
  uintptr_t address;
  int64_t stride, gap;

  INLINE void advance() {
    UNROLL for (int run = 0; run < kTileColumns; ++run)
      __builtin_prefetch(reinterpret_cast<const void*>(address + run * gap), 0, 3);
    address += stride;
  }
};

#if defined(USE_AVX2)
// Twelve sums, three weights and one input take all sixteen registers. Left to itself the compiler also keeps
// the bf16 mask in one and spills sums, at half the speed, so these two instructions are pinned.
static INLINE void add_product(Vec& total, Vec a, Vec b) { asm("vfmadd231ps %2, %1, %0" : "+x"(total) : "x"(a), "x"(b)); }

template <DType dtype>
static INLINE Vec tile_weights(const char* step, int half) {
  if (dtype != DType::bf16 || half == 0) return weight_half<dtype>(step, half);
  static const BitVec mask = {0xffff0000, 0xffff0000, 0xffff0000, 0xffff0000, 0xffff0000, 0xffff0000, 0xffff0000, 0xffff0000};
  Vec weights = load(step);
  asm("vpand %1, %0, %0" : "+x"(weights) : "m"(mask));
  return weights;
}
#else
static INLINE void add_product(Vec& total, Vec a, Vec b) { total = fma(a, b, total); }

template <DType dtype>
static INLINE Vec tile_weights(const char* step, int half) {
  return weight_half<dtype>(step, half);
}
#endif

template <DType dtype, int rows>
static INLINE void multiply_step(const float* x, const char* const* weights, int64_t offset,
                                 Vec (&totals)[rows][4]) {
  UNROLL for (int half = 0; half < 2; ++half) {
    Vec w[kTileColumns];
    UNROLL for (int c = 0; c < kTileColumns; ++c) w[c] = tile_weights<dtype>(weights[c] + offset, half);
    UNROLL for (int r = 0; r < rows; ++r) {
      const Vec input = load(x + (half * kTileRows + r) * kLanes);
      UNROLL for (int c = 0; c < kTileColumns; ++c) add_product(totals[r][c], input, w[c]);
    }
    asm volatile("" ::: "memory");  // reload for the other half: no register is free to keep the weights in
  }
}

// One row group against some tiles.
template <DType dtype, int rows>
static void multiply_panel(const float* packed, const View& weight, const Runs& runs, Range tiles, float* out,
                           Prefetcher& next) {
  constexpr int64_t size = item_size(dtype), step_bytes = kStep * size, turn = std::max<int64_t>(step_bytes, 64);
  const int64_t bytes = weight.shape[1] * size, whole = bytes / turn * turn;
  Prefetcher prefetcher = next;
  for (int64_t tile = tiles.begin; tile < tiles.end; ++tile, ++out) {
    const char* weights[kTileColumns];
    UNROLL for (int c = 0; c < kTileColumns; ++c) weights[c] = weight.at(std::min(runs.row(c, tile), runs.share.end - 1));
    Vec totals[rows][4];
    UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int c = 0; c < 4; ++c) totals[r][c] = Vec{};
    const float* x = packed;
    for (int64_t offset = 0; offset < whole; offset += turn) {
      UNROLL for (int line = 0; line < turn / 64; ++line) prefetcher.advance();
      UNROLL for (int step = 0; step < turn / step_bytes; ++step, x += kTileRows * kStep)
        multiply_step<dtype, rows>(x, weights, offset + step * step_bytes, totals);
    }
    for (int64_t offset = whole; __builtin_expect(offset < bytes, 0); offset += step_bytes, x += kTileRows * kStep) {
      char tails[kTileColumns][step_bytes];
      const char* padded[kTileColumns];
      UNROLL for (int c = 0; c < kTileColumns; ++c) {
        for (int64_t i = 0; i < step_bytes; ++i) tails[c][i] = offset + i < bytes ? weights[c][offset + i] : 0;
        padded[c] = tails[c];
      }
      multiply_step<dtype, rows>(x, padded, 0, totals);
    }
    UNROLL for (int r = 0; r < rows; ++r) {
      const Quad outputs = sums(totals[r][0], totals[r][1], totals[r][2], totals[r][3]);
      UNROLL for (int c = 0; c < kTileColumns; ++c) out[r * kStageStride + c * kStageTiles] = outputs[c];
    }
  }
  next = prefetcher;
}

template <DType dtype, int most = kTileRows>
static INLINE void multiply_group(int64_t rows, const float* packed, const View& weight, const Runs& runs, Range tiles,
                                  float* out, Prefetcher& next) {
  if (rows >= most) return multiply_panel<dtype, most>(packed, weight, runs, tiles, out, next);
  if constexpr (most > 1) multiply_group<dtype, most - 1>(rows, packed, weight, runs, tiles, out, next);
}

template <DType dtype>
static void multiply_stage(const View& weight, const Runs& runs, Range stage, int64_t rows, const LinearScratch& scratch) {
  // Several row groups share the work of fetching the next panel. A single one just looks a little ahead.
  const int64_t groups = ceil_div(rows, kTileRows), panel = groups > 1 ? kPanelTiles : kStageTiles;
  const int64_t ahead = kPrefetchBytes + (groups > 1 ? panel * weight.stride[0] : 0);
  for (int64_t tile = stage.begin; tile < stage.end; tile += panel) {
    Prefetcher next{uintptr_t(weight.at(runs.row(0, tile))) + ahead, ceil_div(64, groups), runs.length * weight.stride[0]};
    for (int64_t row = 0; row < rows; row += kTileRows)
      multiply_group<dtype>(rows - row, scratch.packed + row * scratch.depth, weight, runs,
                            {tile, std::min(tile + panel, stage.end)},
                            scratch.stage + row * kStageStride + (tile - stage.begin), next);
  }
}

static void store_stage(const LinearArgs& args, const Runs& runs, Range stage, Range rows, const LinearScratch& scratch) {
  for (int run = 0; run < kTileColumns; ++run) {
    const int64_t column = runs.row(run, stage.begin), width = std::min(stage.end - stage.begin, runs.share.end - column);
    if (width <= 0) break;
    if (args.bias) widen(args.bias.dtype, args.bias.at(column), scratch.bias, width);
    for (int64_t row = rows.begin; row < rows.end; ++row) {
      float* outputs = scratch.stage + (row - rows.begin) * kStageStride + run * kStageTiles;
      if (args.bias)
        for (int64_t i = 0; i < width; i += kLanes) store(outputs + i, load(outputs + i) + load(scratch.bias + i));
      narrow(args.out.dtype, outputs, args.out.at(row, column), width);
    }
  }
}

static void run_linear(const LinearArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const LinearScratch scratch(args, arena);
  const DType dtype = args.weight.dtype;
  const auto multiply = dtype == DType::bf16  ? multiply_stage<DType::bf16>
                        : dtype == DType::f16 ? multiply_stage<DType::f16>
                                              : multiply_stage<DType::f32>;
  const Runs runs(team.share(args.weight.shape[0]));
  for (int64_t first = 0; first < args.x.shape[0] && runs.length; first += scratch.block_rows) {
    const int64_t rows = std::min(scratch.block_rows, args.x.shape[0] - first);
    pack_rows(args.x, first, rows, scratch);
    for (int64_t tile = 0; tile < runs.length; tile += kStageTiles) {
      const Range stage{tile, std::min(tile + kStageTiles, runs.length)};
      multiply(args.weight, runs, stage, rows, scratch);
      store_stage(args, runs, stage, {first, first + rows}, scratch);
    }
  }
}

static Task linear(const LinearArgs& args) { return task_with<LinearScratch>(run_linear, args); }

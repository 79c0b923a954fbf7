// out = x weight^T + bias for few rows, on the model's own row-major weights.
// Each output is one dot product in a fixed order, so it does not depend on the other rows.

constexpr int kTileRows = kLanes == 16 ? 6 : 4;  // rows x columns accumulators fill the register file
constexpr int kTileColumns = kLanes == 16 ? 4 : 3;
constexpr int kStep = 2 * kLanes;   // inputs per iteration: one vector of bf16 pairs
constexpr int kPanelColumns = 12;   // weight rows that stay in cache while every row group visits them
constexpr int kStageColumns = 96;   // outputs gathered in fp32 before they are narrowed together
constexpr int kStageStride = kStageColumns + 16;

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

// Walks the next panel while this one is multiplied, so that memory and arithmetic overlap.
struct Prefetcher {
  uintptr_t address;
  int64_t stride;

  INLINE void advance() {
    __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 3);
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

// One row group against the weight rows in `columns`.
template <DType dtype, int rows>
static void multiply_panel(const float* packed, const View& weight, Range columns, float* out, Prefetcher& next) {
  constexpr int64_t size = item_size(dtype), step_bytes = kStep * size, lines = ceil_div(kTileColumns * step_bytes, 64);
  const int64_t bytes = weight.shape[1] * size, whole = bytes / step_bytes * step_bytes;
  Prefetcher prefetcher = next;
  for (int64_t column = columns.begin; column < columns.end; column += kTileColumns, out += kTileColumns) {
    const char* weights[kTileColumns];
    UNROLL for (int c = 0; c < kTileColumns; ++c) weights[c] = weight.at(std::min(column + c, columns.end - 1));
    Vec totals[rows][4];
    UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int c = 0; c < 4; ++c) totals[r][c] = Vec{};
    const float* x = packed;
    for (int64_t offset = 0; offset < whole; offset += step_bytes, x += kTileRows * kStep) {
      UNROLL for (int line = 0; line < lines; ++line) prefetcher.advance();
      multiply_step<dtype, rows>(x, weights, offset, totals);
    }
    if (__builtin_expect(whole < bytes, 0)) {
      char tails[kTileColumns][step_bytes];
      UNROLL for (int c = 0; c < kTileColumns; ++c) {
        for (int64_t i = 0; i < step_bytes; ++i) tails[c][i] = whole + i < bytes ? weights[c][whole + i] : 0;
        weights[c] = tails[c];
      }
      multiply_step<dtype, rows>(x, weights, 0, totals);
    }
    UNROLL for (int r = 0; r < rows; ++r)
      store(out + r * kStageStride, sums(totals[r][0], totals[r][1], totals[r][2], totals[r][3]));
  }
  next = prefetcher;
}

template <DType dtype, int most = kTileRows>
static INLINE void multiply_group(int64_t rows, const float* packed, const View& weight, Range columns, float* out,
                                  Prefetcher& next) {
  if (rows >= most) return multiply_panel<dtype, most>(packed, weight, columns, out, next);
  if constexpr (most > 1) multiply_group<dtype, most - 1>(rows, packed, weight, columns, out, next);
}

template <DType dtype>
static void multiply_stage(const View& weight, Range stage, int64_t rows, const LinearScratch& scratch) {
  constexpr int64_t tile_bytes = kTileColumns * kStep * item_size(dtype);
  const int64_t stride = ceil_div(tile_bytes, ceil_div(tile_bytes, 64) * ceil_div(rows, kTileRows));
  for (int64_t column = stage.begin; column < stage.end; column += kPanelColumns) {
    const Range panel{column, std::min(column + kPanelColumns, stage.end)};
    Prefetcher next{reinterpret_cast<uintptr_t>(weight.at(column)) + kPanelColumns * weight.stride[0], stride};
    for (int64_t row = 0; row < rows; row += kTileRows)
      multiply_group<dtype>(rows - row, scratch.packed + row * scratch.depth, weight, panel,
                            scratch.stage + row * kStageStride + (column - stage.begin), next);
  }
}

static void run_linear(const LinearArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const LinearScratch scratch(args, arena);
  const DType dtype = args.weight.dtype;
  const auto multiply = dtype == DType::bf16  ? multiply_stage<DType::bf16>
                        : dtype == DType::f16 ? multiply_stage<DType::f16>
                                              : multiply_stage<DType::f32>;
  const Range panels = team.share(ceil_div(args.weight.shape[0], kPanelColumns));
  const int64_t end = std::min(panels.end * kPanelColumns, args.weight.shape[0]);
  for (int64_t first = 0; first < args.x.shape[0] && panels.begin < panels.end; first += scratch.block_rows) {
    const int64_t rows = std::min(scratch.block_rows, args.x.shape[0] - first);
    pack_rows(args.x, first, rows, scratch);
    for (int64_t column = panels.begin * kPanelColumns; column < end; column += kStageColumns) {
      const int64_t width = std::min<int64_t>(kStageColumns, end - column);
      multiply(args.weight, {column, column + width}, rows, scratch);
      if (args.bias) widen(dtype, args.bias.at(column), scratch.bias, width);
      for (int64_t row = 0; row < rows; ++row) {
        float* outputs = scratch.stage + row * kStageStride;
        if (args.bias)
          for (int64_t i = 0; i < width; i += kLanes) store(outputs + i, load(outputs + i) + load(scratch.bias + i));
        narrow(dtype, outputs, args.out.at(first + row, column), width);
      }
    }
  }
}

static Task linear(const LinearArgs& args) { return task_with<LinearScratch>(run_linear, args); }

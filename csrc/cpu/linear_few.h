// The product for few rows, which is bound by memory: the weights are multiplied as they are read.
//
// A thread cuts its share of the weights into long runs, one for each column of the register tile, and reads
// them side by side: a core's prefetcher draws about 40% more from several distant streams than from one.

// Rows x columns sums fill the register file. NEON needs more of it for operands, since none can come from memory.
constexpr int kTileRows = kLanes == 16 ? 6 : kRegisters == 32 ? 5 : 4;
constexpr int kTileColumns = kRegisters == 32 ? 4 : 3;
constexpr int kFewRows = 32;
constexpr int kPanelTiles = 4;          // whose weights stay in cache while every row group visits them
constexpr int kStageTiles = 128;        // at most; their outputs are gathered in fp32 and narrowed together
constexpr int kStageWeights = 1 << 18;  // a stage is also what another thread can take over, so it must not be long
constexpr int kStageStride = kTileColumns * kStageTiles + 16;
constexpr int kPrefetchBytes = 2048;

struct FewRowsScratch {
  int64_t rows, depth;         // the inputs are padded to whole steps
  int64_t tile_rows;           // the most in a group
  int64_t groups, group_rows;  // even groups, as a thin one wastes most of the register tile
  float *packed, *stage, *bias;

  FewRowsScratch(const LinearArgs& args, Arena& arena, int most = kTileRows)
      : rows(args.x.shape[0]),
        depth(round_up(args.x.shape[1], kStep)),
        tile_rows(most),
        groups(ceil_div(rows, tile_rows)),
        group_rows(ceil_div(rows, groups)),
        packed(arena.take(groups * tile_rows * depth)),
        stage(arena.take(rows * kStageStride)),
        bias(arena.take(kStageStride)) {}

  float* group_of(int64_t row) const { return packed + row / group_rows * tile_rows * depth; }
};

// Lays x out as [row group][step][half][row in group][lane], in the order that step_half gives.
static void pack_rows(const View& x, const FewRowsScratch& scratch) {
  const int64_t size = item_size(x.dtype), inputs = x.shape[1];
  for (int64_t row = 0; row < scratch.rows; ++row)  // other threads have just written much of it
    for (int64_t k = 0; k < inputs; k += 64 / size) __builtin_prefetch(x.at(row, k));
  for (int64_t row = 0; row < scratch.rows; ++row) {
    float* target = scratch.group_of(row) + row % scratch.group_rows * kLanes;
    for (int64_t k = 0; k < inputs; k += kStep) {
      const char* step = x.at(row, k);
      char tail[kStep * 4];
      if (k + kStep > inputs) {
        std::memset(tail, 0, sizeof tail);
        step = static_cast<char*>(std::memcpy(tail, step, (inputs - k) * size));
      }
      for (int half = 0; half < 2; ++half, target += kTileRows * kLanes)
        store(target, x.dtype == DType::bf16  ? step_half<DType::bf16>(step, half)
                      : x.dtype == DType::f16 ? step_half<DType::f16>(step, half)
                                              : step_half<DType::f32>(step, half));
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
static INLINE void add_product(Vec& total, Vec a, Vec b) {
  asm("vfmadd231ps %2, %1, %0" : "+x"(total) : "x"(a), "x"(b));
}

template <DType dtype>
static INLINE Vec tile_weights(const char* step, int half) {
  if (dtype != DType::bf16 || half == 0) return step_half<dtype>(step, half);
  static const BitVec mask = {0xffff0000, 0xffff0000, 0xffff0000, 0xffff0000,
                              0xffff0000, 0xffff0000, 0xffff0000, 0xffff0000};
  Vec weights = load(step);
  asm("vpand %1, %0, %0" : "+x"(weights) : "m"(mask));
  return weights;
}
#else
static INLINE void add_product(Vec& total, Vec a, Vec b) { total = fma(a, b, total); }

template <DType dtype>
static INLINE Vec tile_weights(const char* step, int half) {
  return step_half<dtype>(step, half);
}
#endif

template <DType dtype, int rows>
static INLINE void multiply_step(const float* x, const char* const* weights, int64_t offset, Vec (&totals)[rows][4]) {
  UNROLL for (int half = 0; half < 2; ++half) {
    Vec w[kTileColumns];
    UNROLL for (int c = 0; c < kTileColumns; ++c) w[c] = tile_weights<dtype>(weights[c] + offset, half);
    UNROLL for (int r = 0; r < rows; ++r) {
      const Vec input = load(x + (half * kTileRows + r) * kLanes);
      UNROLL for (int c = 0; c < kTileColumns; ++c) add_product(totals[r][c], input, w[c]);
    }
    // Reload for the other half, unless registers are free to keep the weights in.
    if (kLanes > 4 || (rows + 5) * kTileColumns > kRegisters) asm volatile("" ::: "memory");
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
    UNROLL for (int c = 0; c < kTileColumns; ++c) weights[c] =
        weight.at(std::min(runs.row(c, tile), runs.share.end - 1));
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
static void multiply_group(int64_t rows, const float* packed, const View& weight, const Runs& runs, Range tiles,
                           float* out, Prefetcher& next) {
  if (rows >= most) return multiply_panel<dtype, most>(packed, weight, runs, tiles, out, next);
  if constexpr (most > 1) multiply_group<dtype, most - 1>(rows, packed, weight, runs, tiles, out, next);
}

using MultiplyGroup = decltype(&multiply_group<DType::f32>);

static MultiplyGroup multiply_group_of(DType dtype) {
  return dtype == DType::bf16  ? multiply_group<DType::bf16>
         : dtype == DType::f16 ? multiply_group<DType::f16>
                               : multiply_group<DType::f32>;
}

static void multiply_stage(const View& weight, const Runs& runs, Range stage, const FewRowsScratch& scratch,
                           MultiplyGroup multiply) {
  // Several row groups share the work of fetching the next panel. A single one just looks a little ahead.
  const int64_t rows = scratch.rows, groups = scratch.groups, panel = groups > 1 ? kPanelTiles : kStageTiles;
  const int64_t ahead = kPrefetchBytes + (groups > 1 ? panel * weight.stride[0] : 0);
  for (int64_t tile = stage.begin; tile < stage.end; tile += panel) {
    Prefetcher next{uintptr_t(weight.at(runs.row(0, tile))) + ahead, ceil_div(64, groups),
                    runs.length * weight.stride[0]};
    for (int64_t row = 0; row < rows; row += scratch.group_rows)
      multiply(std::min(rows - row, scratch.group_rows), scratch.group_of(row), weight, runs,
               {tile, std::min(tile + panel, stage.end)}, scratch.stage + row * kStageStride + (tile - stage.begin),
               next);
  }
}

// Other threads have read the last outputs in this place, and taking the lines back from their caches is slow.
static void reserve_outputs(const View& out, const Runs& runs, Range stage) {
  for (int run = 0; run < kTileColumns; ++run)
    for (int64_t row = 0; row < out.shape[0]; ++row) {
      const int64_t end = std::min(runs.row(run, stage.end), runs.share.end);
      for (int64_t column = runs.row(run, stage.begin); column < end; column += 64 / out.stride[1])
        __builtin_prefetch(out.at(row, column), 1);
    }
}

static void store_stage(const Projection& projection, const Runs& runs, Range stage, const FewRowsScratch& scratch) {
  const View &bias = projection.bias, &out = projection.out;
  for (int run = 0; run < kTileColumns; ++run) {
    const int64_t column = runs.row(run, stage.begin),
                  width = std::min(stage.end - stage.begin, runs.share.end - column);
    if (width <= 0) break;
    if (bias) widen(bias.dtype, bias.at(column), scratch.bias, width);
    for (int64_t row = 0; row < scratch.rows; ++row) {
      float* outputs = scratch.stage + row * kStageStride + run * kStageTiles;
      if (bias)
        for (int64_t i = 0; i < width; i += kLanes) store(outputs + i, load(outputs + i) + load(scratch.bias + i));
      narrow(out.dtype, outputs, out.at(row, column), width);
    }
  }
}

// How many tiles make a piece.
static int64_t tiles_in_piece(int64_t inputs) {
  int64_t tiles = kStageTiles;
  while (tiles > kPanelTiles && tiles * kTileColumns * inputs > kStageWeights) tiles /= 2;
  return tiles;
}

// Computes one piece of a share of a projection's outputs, for the rows that the scratch holds packed.
static void multiply_piece(const Projection& projection, Range share, int64_t piece, const FewRowsScratch& scratch,
                           MultiplyGroup multiply) {
  const View& weight = projection.weight;
  const Runs runs(share);
  const int64_t tiles = tiles_in_piece(weight.shape[1]);
  const Range stage{piece * tiles, std::min((piece + 1) * tiles, runs.length)};
  reserve_outputs(projection.out, runs, stage);
  multiply_stage(weight, runs, stage, scratch, multiply);
  store_stage(projection, runs, stage, scratch);
}

static void multiply_pieces(const LinearArgs& args, const FewRowsScratch& scratch, MultiplyGroup multiply,
                            const Team& team) {
  for_each_piece(args, 1, tiles_in_piece(args.x.shape[1]) * kTileColumns, team,
                 [&](const Projection& projection, Range share, int64_t piece) {
                   multiply_piece(projection, share, piece, scratch, multiply);
                 });
}

static void run_linear_few(const LinearArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const FewRowsScratch scratch(args, arena);
  pack_rows(args.x, scratch);
  multiply_pieces(args, scratch, multiply_group_of(args.x.dtype), team);
}

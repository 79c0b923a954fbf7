// The bf16 product on AMX tiles. Weight rows are the first operand, so they are read where they lie; x gets paired,
// and the result comes out transposed. Every output is one chain of tile dots, in both of the forms below.

constexpr int64_t kStreamedRows = 32;  // up to here the product is bound by memory
constexpr int64_t kStreamAheadBytes = 256;
constexpr int64_t kAmxBlockItems = 1 << 19;  // of x: half of L2

struct AmxScratch {
  int64_t block_rows;
  Vec* x;  // [group of 16 rows][inputs / 2]: paired
  Matrix sums;

  AmxScratch(const LinearArgs& args, Arena& arena)
      : block_rows(round_up(std::clamp<int64_t>(kAmxBlockItems / args.x.shape[1], 64, 256), 32)),
        x(arena.take<Vec>(block_rows / 16 * args.x.shape[1] / 2)),
        sums{arena.take(std::max(16 * 16 * kStreamedRows, 32 * block_rows)), block_rows} {}
};

// Row c of `sums` holds output `column + c` for x's rows. Up to 16 of each are stored.
static void store_turned(const Projection& projection, Matrix sums, Range rows, int64_t column, int64_t width) {
  Vec outputs[16];
  float bias[16] = {}, finished[16];
  UNROLL for (int c = 0; c < 16; ++c) outputs[c] = load(sums.at(c));
  transpose(outputs);
  if (projection.bias) widen_as<DType::bf16>(projection.bias.at(column), bias, width, 0);
  for (int64_t i = 0; i < std::min<int64_t>(16, rows.end - rows.begin); ++i) {
    store(finished, outputs[i] + load(bias));
    narrow_as<DType::bf16>(finished, projection.out.at(rows.begin + i, column), width);
  }
}

// Tiles are not renamed, so even and odd steps load into different ones, and need not wait for each other.
template <int odd>
static INLINE void stream_step(const char* weights, int64_t run_bytes, const Vec* x, int64_t pairs, bool two_groups) {
  Lookahead ahead{uintptr_t(weights) + kStreamAheadBytes, run_bytes};
  UNROLL for (int run = 0; run < 16; ++run) ahead.advance();
  tile_stream<2 + odd>(weights, run_bytes), tile_load<4 + odd>(x, 64), tile_dot<0, 2 + odd, 4 + odd>();
  if (two_groups) tile_load<6 + odd>(x + pairs, 64), tile_dot<1, 2 + odd, 6 + odd>();
}

// The share is cut into 16 runs, and tile t takes the t-th row of each. Every row of the tile is then one long
// stream, which a core reads much faster than 16 neighbouring rows. This does up to 16 tiles, from `first` on.
static void multiply_streams(const Projection& projection, Range share, int64_t first, const AmxScratch& scratch) {
  const View& weight = projection.weight;
  const int64_t rows = projection.out.shape[0], inputs = weight.shape[1], pairs = inputs / 2;
  const int64_t length = (share.end - share.begin) / 16, run_bytes = length * weight.stride[0];
  const int64_t width = std::min<int64_t>(16, length - first);
  const Matrix sums{scratch.sums.data, kStreamedRows};  // [run][tile][row of x]
  const bool two_groups = rows > 16;
  for (int64_t tile = 0; tile < width; ++tile) {
    const char* weights = weight.at(share.begin + first + tile);
    tile_zero<0>(), tile_zero<1>();
    for (int64_t k = 0; k < inputs; k += 2 * kTileDepth) {
      stream_step<0>(weights + 2 * k, run_bytes, scratch.x + k / 2, pairs, two_groups);
      if (k + kTileDepth < inputs)
        stream_step<1>(weights + 2 * k + 64, run_bytes, scratch.x + k / 2 + 16, pairs, two_groups);
    }
    tile_store<0>(sums.at(tile), 16 * 4 * sums.stride);
    if (two_groups) tile_store<1>(sums.at(tile, 16), 16 * 4 * sums.stride);
  }
  for (int run = 0; run < 16; ++run)
    for (int64_t row = 0; row < rows; row += 16)
      store_turned(projection, sums.from(16 * run, row), {row, rows}, share.begin + run * length + first, width);
}

static void run_linear_streams(const LinearArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const AmxScratch scratch(args, arena);
  const TilesInUse tiles;
  const int64_t rows = args.x.shape[0], inputs = args.x.shape[1];
  for (int64_t row = 0; row < rows; row += 16)
    pair_rows(RowGroup(args.x, row, rows).rows, inputs, scratch.x + row / 16 * inputs / 2);
  for_each_piece(args, 16, 16 * 16, team, [&](const Projection& projection, Range share, int64_t piece) {
    multiply_streams(projection, share, 16 * piece, scratch);
  });
}

// 16 or 32 weight rows visit the whole block of x, while the next 32 are fetched.
static void multiply_strip(const Vec* x, const Projection& projection, Range rows, int64_t column, int64_t width,
                           const Matrix& sums) {
  const View& weight = projection.weight;
  const int64_t count = rows.end - rows.begin, advances = ceil_div(32, ceil_div(count, 32));
  const Lookahead next{uintptr_t(weight.at(column)) + 32 * weight.stride[0], 64};
  multiply_tiles({weight.at(column), weight.stride[0], x, weight.shape[1], sums}, width, count, next, advances);
  for (int64_t row = 0; row < count; row += 16)
    for (int64_t c = 0; c < width; c += 16)
      store_turned(projection, sums.from(c, row), {rows.begin + row, rows.end}, column + c, 16);
}

static void run_linear_strips(const LinearArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const AmxScratch scratch(args, arena);
  const TilesInUse tiles;
  const int64_t inputs = args.x.shape[1];
  Vec* x = team.counterpart(scratch.x, 0);
  for (int64_t first = 0; first < args.x.shape[0]; first += scratch.block_rows) {
    const Range rows{first, std::min(first + scratch.block_rows, args.x.shape[0])};
    const Range groups = team.share(ceil_div(rows.end - first, 16));
    if (first > 0) team.barrier();
    for (int64_t group = groups.begin; group < groups.end; ++group)
      pair_rows(RowGroup(args.x, first + 16 * group, rows.end).rows, inputs, x + group * inputs / 2);
    team.barrier();
    for_each_piece(args, 16, 32, team, [&](const Projection& projection, Range share, int64_t piece) {
      const int64_t column = share.begin + 32 * piece;
      multiply_strip(x, projection, rows, column, std::min<int64_t>(32, share.end - column), scratch.sums);
    });
  }
}

// Whether a weight goes on tiles depends on that weight alone, never on the rows or on the other projections, so
// rounding does not either.
Task linear_amx(const LinearArgs& args) {
  LinearArgs tiled{args.x, {}, 0}, others{args.x, {}, 0};
  for (const Projection& projection : args) {
    const View& weight = projection.weight;
    const bool whole_tiles =
        weight.dtype == DType::bf16 && weight.shape[0] % 16 == 0 && weight.shape[1] % kTileDepth == 0;
    LinearArgs& group = whole_tiles ? tiled : others;
    group.projections[group.count++] = projection;
  }
  if (tiled.count == 0) return linear(others);
  const Task task =
      args.x.shape[0] > kStreamedRows
          ? task_with<AmxScratch>(run_linear_strips, tiled)
          : task_with<AmxScratch>(run_linear_streams, tiled, fetch_starts_of_runs<16, 16, kStreamAheadBytes>);
  return others.count == 0 ? task : in_sequence(task, linear(others));
}

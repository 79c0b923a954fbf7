// The bf16 product with ARM's bfmmla, which multiplies four inputs of two rows by those of two outputs. It has the
// runs and stages of linear_few.h, for any number of rows. Every output is one chain of these instructions.

constexpr int kBfmmlaPairs = 8;           // of rows: with two pairs of outputs, their sums take half of the registers
constexpr int64_t kBfmmlaBlockRows = 64;  // that are packed at once

struct BfmmlaScratch : FewRowsScratch {
  BfmmlaScratch(const LinearArgs& args, Arena& arena)
      : FewRowsScratch(LinearArgs{args.x.slice(0, std::min(args.x.shape[0], kBfmmlaBlockRows))}, arena,
                       2 * kBfmmlaPairs) {}
};

// Lays x out as [row group][step][pair of rows][half of the step][row][4 items]. An odd row is paired with itself.
static void pack_pairs(const View& x, const FewRowsScratch& scratch) {
  for (int64_t first = 0; first < scratch.rows; first += scratch.group_rows) {
    const int64_t end = std::min(first + scratch.group_rows, scratch.rows);
    float* target = scratch.group_of(first);
    for (int64_t k = 0; k < x.shape[1]; k += kStep)
      for (int64_t row = first; row < end; row += 2)
        UNROLL for (int half = 0; half < 2; ++half, target += kLanes)
            store(target, zip_halves(load(x.at(row, k)), load(x.at(std::min(row + 1, end - 1), k)), half));
  }
}

static INLINE void bfmmla(Vec& sums, Vec rows, Vec columns) {
  asm(WITH_EXTENSIONS "bfmmla %0.4s, %1.8h, %2.8h" : "+w"(sums) : "w"(rows), "w"(columns));
}

// One row group against some tiles. With an odd number of rows, the stage's next row is left as it is.
template <int pairs = kBfmmlaPairs>
static void multiply_pairs(int64_t rows, const float* packed, const View& weight, const Runs& runs, Range tiles,
                           float* out, Prefetcher& next) {
  if constexpr (pairs > 1)
    if (rows <= 2 * (pairs - 1)) return multiply_pairs<pairs - 1>(rows, packed, weight, runs, tiles, out, next);
  Prefetcher prefetcher = next;
  for (int64_t tile = tiles.begin; tile < tiles.end; ++tile, ++out) {
    const char* weights[kTileColumns];
    UNROLL for (int c = 0; c < kTileColumns; ++c) weights[c] =
        weight.at(std::min(runs.row(c, tile), runs.share.end - 1));
    Vec totals[pairs][kTileColumns / 2];  // each is [row][column]
    UNROLL for (int p = 0; p < pairs; ++p) UNROLL for (int c = 0; c < kTileColumns / 2; ++c) totals[p][c] = Vec{};
    const float* x = packed;
    for (int64_t line = 0, bytes = 2 * weight.shape[1]; line < bytes; line += 64) {
      prefetcher.advance();
      UNROLL for (int step = 0; step < 64; step += 2 * kStep, x += pairs * kStep) {
        Vec w[2][kTileColumns / 2];
        UNROLL for (int half = 0; half < 2; ++half) UNROLL for (int c = 0; c < kTileColumns / 2; ++c) w[half][c] =
            zip_halves(load(weights[2 * c] + line + step), load(weights[2 * c + 1] + line + step), half);
        UNROLL for (int p = 0; p < pairs; ++p) UNROLL for (int half = 0; half < 2; ++half) {
          const Vec inputs = load(x + p * kStep + half * kLanes);
          UNROLL for (int c = 0; c < kTileColumns / 2; ++c) bfmmla(totals[p][c], inputs, w[half][c]);
        }
      }
    }
    UNROLL for (int r = 0; r < 2 * pairs; ++r)
        UNROLL for (int c = 0; c < kTileColumns; ++c) if (r + 1 < 2 * pairs || r < rows)
            out[r * kStageStride + c * kStageTiles] = totals[r / 2][c / 2][r % 2 * 2 + c % 2];
  }
  next = prefetcher;
}

static void run_linear_bfmmla(const LinearArgs& args, const Team& team) {
  for (int64_t first = 0; first < args.x.shape[0]; first += kBfmmlaBlockRows) {
    const int64_t end = std::min(first + kBfmmlaBlockRows, args.x.shape[0]);
    LinearArgs block = args;
    block.x = args.x.slice(first, end);
    for (int i = 0; i < args.count; ++i) block.projections[i].out = args.projections[i].out.slice(first, end);
    Arena arena(team.scratch);
    const BfmmlaScratch scratch(block, arena);
    if (first > 0) team.barrier();
    pack_pairs(block.x, scratch);
    multiply_pieces(block, scratch, multiply_pairs<>, team);
  }
}

// Whether the instruction is used depends on the weights alone, so rounding does not depend on the rows.
Task linear_bfmmla(const LinearArgs& args) {
  if (args.x.dtype != DType::bf16 || args.x.shape[1] % kDotStep) return linear(args);
  return task_with<BfmmlaScratch>(run_linear_bfmmla, args, fetch_starts_of_runs<1, kTileColumns, kPrefetchBytes>);
}

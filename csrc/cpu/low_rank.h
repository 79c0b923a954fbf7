// out += scale * (x down^T) up^T, for up to three updates that share x. Each result is summed in one fixed order.

constexpr int kRankGroup = 4;         // rows of `down` that are multiplied together
constexpr int64_t kLowRankRows = 16;  // of x, at a time
constexpr int kUpVectors = 8;         // of an output row, at a time
constexpr int64_t kUpColumns = kUpVectors * kLanes;

struct LowRankScratch {
  Matrix x, down;
  float *turned, *out;  // a piece of `up` as [rank][column], and one row of its output

  LowRankScratch(const LowRankArgs& args, Arena& arena)
      : x{arena.take(kLowRankRows * padded(args.x.shape[1])), padded(args.x.shape[1])},
        down{arena.take(kRankGroup * x.stride), x.stride},
        turned(arena.take(round_up(args.middle.shape[1], kStep) * kUpColumns)),
        out(arena.take(kUpColumns)) {}
};

// The rows of one of each update's matrices, cut into pieces and laid end to end.
template <View LowRank::* matrix, int64_t size>
struct LowRankPiece {
  const LowRank* update;
  int64_t first_rank;  // the update's first column in `middle`
  int64_t begin, end;

  static int64_t count(const LowRankArgs& args) {
    int64_t pieces = 0;
    for (int i = 0; i < args.count; ++i) pieces += ceil_div((args.updates[i].*matrix).shape[0], size);
    return pieces;
  }

  LowRankPiece(const LowRankArgs& args, int64_t number) : update(args.updates), first_rank(0) {
    for (int64_t own; number >= (own = ceil_div((update->*matrix).shape[0], size)); ++update)
      number -= own, first_rank += update->down.shape[0];
    begin = number * size, end = std::min(begin + size, (update->*matrix).shape[0]);
  }

  Lookahead lookahead() const { return {uintptr_t((update->*matrix).at(begin)), 64}; }
};

using DownPiece = LowRankPiece<&LowRank::down, kRankGroup>;
using UpPiece = LowRankPiece<&LowRank::up, kUpColumns>;

// Two rows of x against a group of rows of `down`. As many bytes as the group has are fetched from `next` meanwhile.
[[gnu::noinline]] static void dot_rows(const float* first, const float* second, const float* const (&down)[kRankGroup],
                                       int64_t size, Lookahead next, Quad (&dots)[2]) {
  Vec totals[2][kRankGroup];
  UNROLL for (int i = 0; i < kRankGroup; ++i) totals[0][i] = totals[1][i] = Vec{};
  for (int64_t k = 0; k < size; k += kLanes) {
    UNROLL for (int line = 0; line < kLanes / 4; ++line) next.advance();
    const Vec a = load(first + k), b = load(second + k);
    UNROLL for (int i = 0; i < kRankGroup; ++i) {
      const Vec weights = load(down[i] + k);
      totals[0][i] = fma(a, weights, totals[0][i]), totals[1][i] = fma(b, weights, totals[1][i]);
    }
  }
  UNROLL for (int r = 0; r < 2; ++r) dots[r] = sums(totals[r][0], totals[r][1], totals[r][2], totals[r][3]);
}

static void project_down(const LowRankArgs& args, const LowRankScratch& scratch, Lookahead then, const Team& team) {
  const int64_t inputs = args.x.shape[1], pieces = DownPiece::count(args);
  const Range jobs = team.share(ceil_div(args.x.shape[0], kLowRankRows) * pieces);
  for (int64_t job = jobs.begin; job < jobs.end; ++job) {
    const int64_t first = job / pieces * kLowRankRows, rows = std::min(kLowRankRows, args.x.shape[0] - first);
    if (job == jobs.begin || job % pieces == 0)
      for (int64_t row = 0; row < rows; ++row) widen(args.x.dtype, args.x.at(first + row), scratch.x.at(row), inputs);
    const DownPiece piece(args, job % pieces);
    const View& down = piece.update->down;
    const bool is_ready = down.dtype == DType::f32 && inputs % kLanes == 0;
    const float* group[kRankGroup];
    for (int i = 0; i < kRankGroup; ++i) {
      const char* source = down.at(std::min(piece.begin + i, piece.end - 1));
      if (!is_ready) widen(down.dtype, source, scratch.down.at(i), inputs);
      group[i] = is_ready ? reinterpret_cast<const float*>(source) : scratch.down.at(i);
    }
    Lookahead next = job + 1 < jobs.end ? DownPiece(args, (job + 1) % pieces).lookahead() : then;
    for (int64_t row = 0; row < rows; row += 2, next.stride = 0) {
      const int64_t pair[2] = {row, std::min(row + 1, rows - 1)};
      Quad dots[2];
      dot_rows(scratch.x.at(pair[0]), scratch.x.at(pair[1]), group, inputs, next, dots);
      for (int r = 0; r < 2; ++r)
        for (int64_t rank = piece.begin; rank < piece.end; ++rank)
          *args.middle.at<float>(first + pair[r], piece.first_rank + rank) = dots[r][rank - piece.begin];
    }
  }
}

// Adds scale * middle * turned to kUpColumns items.
template <DType dtype>
[[gnu::noinline]] static void add_up_row(const float* middle, const float* turned, int64_t rank, float scale,
                                         char* out) {
  Vec totals[kUpVectors];
  UNROLL for (int v = 0; v < kUpVectors; ++v) totals[v] = Vec{};
  for (int64_t k = 0; k < rank; ++k, turned += kUpColumns)
    UNROLL for (int v = 0; v < kUpVectors; ++v) totals[v] = fma(splat(middle[k]), load(turned + v * kLanes), totals[v]);
  UNROLL for (int v = 0; v < kUpVectors; ++v, out += kLanes * item_size(dtype))
      store_as<dtype>(out, fma(totals[v], splat(scale), load_as<dtype>(out)));
}

static void project_up(const LowRankArgs& args, const LowRankScratch& scratch, Range pieces) {
  const DType dtype = args.x.dtype;
  const auto add = dtype == DType::bf16  ? add_up_row<DType::bf16>
                   : dtype == DType::f16 ? add_up_row<DType::f16>
                                         : add_up_row<DType::f32>;
  for (int64_t number = pieces.begin; number < pieces.end; ++number) {
    const UpPiece piece(args, number);
    const auto& [down, up, out, scale] = *piece.update;
    const int64_t columns = piece.end - piece.begin, rank = down.shape[0], bytes = columns * item_size(dtype);
    Lookahead next = UpPiece(args, std::min(number + 2, pieces.end - 1)).lookahead();
    for (int64_t column = 0; column < kUpColumns; column += kLanes) {
      for (int64_t byte = 0; byte < kLanes * rank * item_size(up.dtype); byte += 64) next.advance();
      turn_rows(up.dtype, RowGroup(up, piece.begin + column, piece.end).rows, rank, scratch.turned + column,
                TurnedLayout::in_order(up.dtype, kUpColumns));
    }
    for (int64_t row = 0; row < args.x.shape[0]; ++row) {
      const float* middle = args.middle.at<float>(row, piece.first_rank);
      char *target = out.at(row, piece.begin), *staged = reinterpret_cast<char*>(scratch.out);
      for (int64_t byte = 0; byte < bytes; byte += 64) __builtin_prefetch(target + bytes + byte, 1);
      if (columns < kUpColumns) std::memcpy(std::memset(staged, 0, 4 * kUpColumns), target, bytes);
      add(middle, scratch.turned, rank, scale, columns < kUpColumns ? staged : target);
      if (columns < kUpColumns) std::memcpy(target, staged, bytes);
    }
  }
}

static void run_add_low_rank(const LowRankArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const LowRankScratch scratch(args, arena);
  const Range pieces = team.share(UpPiece::count(args));
  project_down(args, scratch, UpPiece(args, pieces.begin).lookahead(), team);
  team.barrier();
  project_up(args, scratch, pieces);
}

static Task add_low_rank(const LowRankArgs& args) { return task_with<LowRankScratch>(run_add_low_rank, args); }

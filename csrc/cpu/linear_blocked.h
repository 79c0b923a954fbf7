// The product for many rows, which is bound by arithmetic. A panel of weights is widened and turned once, and then
// serves a whole block of rows. Vectors run along the outputs here, so linear.h's lanes become passes over the block:
// one for each lane, over the inputs that it chains. A pass's weights are few enough to stay in cache.

// Rows x vectors sums, the weights and the inputs fill the registers. The rows must divide kLanes.
constexpr int kPanelRows = std::min(kRegisters / 4, kLanes), kPanelVectors = kPanelRows == kRegisters / 4 ? 3 : 5;
constexpr int kPanelWidth = kPanelVectors * kLanes;
constexpr int64_t kMostBlockRows = 256;

struct BlockedScratch {
  int64_t chain;                   // inputs in each lane
  int64_t block_rows;              // the rows are cut into even blocks
  int64_t x_stride, panel_stride;  // between lanes; a line more than needed, or all would share one cache set
  float* x;                        // [lane][group of kLanes rows][chain][row]; all threads use the first one's
  float* panel;                    // [lane][chain][kPanelWidth]
  float* sums;                     // [lane % 4][row][kPanelWidth]

  BlockedScratch(const LinearArgs& args, Arena& arena)
      : chain(round_up(args.x.shape[1], kStep) / kLanes),
        block_rows(padded(ceil_div(args.x.shape[0], ceil_div(args.x.shape[0], kMostBlockRows)))),
        x_stride(block_rows * chain + 16),
        panel_stride(chain * kPanelWidth + 16),
        x(arena.take(kLanes * x_stride)),
        panel(arena.take(kLanes * panel_stride)),
        sums(arena.take(4 * block_rows * kPanelWidth)) {}

  float* sums_of(int lane) const { return sums + lane % 4 * block_rows * kPanelWidth; }
};

template <int vectors = kPanelVectors>
[[gnu::noinline]] static void multiply_lane(const float* x, int lane, int64_t rows, int64_t wanted_vectors,
                                            const BlockedScratch& scratch, Lookahead& next) {
  if constexpr (vectors > 1)
    if (wanted_vectors < vectors) return multiply_lane<vectors - 1>(x, lane, rows, wanted_vectors, scratch, next);
  const int64_t chain = scratch.chain;
  const float* panel = scratch.panel + lane * scratch.panel_stride;
  float* sums = scratch.sums_of(lane);
  Lookahead lookahead = next;
  for (int64_t row = 0; row < rows; row += kPanelRows, sums += kPanelRows * kPanelWidth) {
    const float* inputs = x + row / kLanes * kLanes * chain + row % kLanes;
    Vec totals[kPanelRows][vectors];
    UNROLL for (int r = 0; r < kPanelRows; ++r) UNROLL for (int v = 0; v < vectors; ++v) totals[r][v] = Vec{};
    for (const float *weights = panel, *end = panel + chain * kPanelWidth; weights < end; weights += kPanelWidth) {
      lookahead.advance();
      add_outer_product(totals, inputs, 1, weights);
      inputs += kLanes;
    }
    if (lane >= 4)
      UNROLL for (int r = 0; r < kPanelRows; ++r) UNROLL for (int v = 0; v < vectors; ++v) totals[r][v] +=
          load(sums + r * kPanelWidth + v * kLanes);
    UNROLL for (int r = 0; r < kPanelRows; ++r) UNROLL for (int v = 0; v < vectors; ++v)
        store(sums + r * kPanelWidth + v * kLanes, totals[r][v]);
  }
  next = lookahead;
}

static void store_panel(const Projection& projection, Range rows, Range columns, const BlockedScratch& scratch) {
  const int64_t width = columns.end - columns.begin;
  float bias[kPanelWidth], outputs[kPanelWidth];
  if (projection.bias) widen(projection.bias.dtype, projection.bias.at(columns.begin), bias, width);
  for (int64_t row = rows.begin; row < rows.end; ++row) {
    for (int64_t i = 0; i < width; i += kLanes) {
      const auto part = [&](int lane) { return load(scratch.sums_of(lane) + (row - rows.begin) * kPanelWidth + i); };
      const Vec total = (part(0) + part(2)) + (part(1) + part(3));
      store(outputs + i, projection.bias ? total + load(bias + i) : total);
    }
    narrow(projection.out.dtype, outputs, projection.out.at(row, columns.begin), width);
  }
}

// One panel of weights against a block of rows, while the next panel is fetched.
static void multiply_block(const float* x, const Projection& projection, Range rows, Range columns,
                           const BlockedScratch& scratch) {
  const View& weight = projection.weight;
  const int64_t count = rows.end - rows.begin, advances = kLanes * scratch.chain * ceil_div(count, kPanelRows);
  const int64_t panel_bytes = kPanelWidth * weight.stride[0], vectors = ceil_div(columns.end - columns.begin, kLanes);
  for (int64_t v = 0; v < vectors; ++v)
    turn_rows(weight.dtype, RowGroup(weight, columns.begin + v * kLanes, columns.end).rows, weight.shape[1],
              scratch.panel + v * kLanes, {2 * kPanelWidth, kPanelWidth, scratch.panel_stride});
  Lookahead next{uintptr_t(weight.at(columns.begin)) + panel_bytes, ceil_div(panel_bytes, advances)};
  for (int first = 0; first < 4; ++first)
    for (int lane = first; lane < kLanes; lane += 4)
      multiply_lane(x + lane * scratch.x_stride, lane, count, vectors, scratch, next);
  store_panel(projection, rows, columns, scratch);
}

static void run_linear_blocked(const LinearArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const BlockedScratch scratch(args, arena);
  float* x = team.counterpart(scratch.x, 0);
  for (int64_t first = 0; first < args.x.shape[0]; first += scratch.block_rows) {
    const Range rows{first, std::min(first + scratch.block_rows, args.x.shape[0])};
    const Range groups = team.share(ceil_div(rows.end - first, kLanes));
    if (first > 0) team.barrier();
    for (int64_t group = groups.begin; group < groups.end; ++group)
      turn_rows(args.x.dtype, RowGroup(args.x, first + group * kLanes, rows.end).rows, args.x.shape[1],
                x + group * kLanes * scratch.chain, {2 * kLanes, kLanes, scratch.x_stride});
    team.barrier();
    for_each_piece(args, kLanes, kPanelWidth, team, [&](const Projection& projection, Range share, int64_t piece) {
      const int64_t column = share.begin + piece * kPanelWidth;
      multiply_block(x, projection, rows, {column, std::min(column + kPanelWidth, share.end)}, scratch);
    });
  }
}

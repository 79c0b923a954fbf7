// out = x weight^T + bias, on packed weights, for up to three weights that share x.
//
// A block of weights is unpacked into registers once, and every row of x then visits it. The products within a block
// are summed as integers, which is exact, and the blocks are added in order. So a result depends neither on the other
// rows nor on the threads, and one kernel serves a single token and a prompt.

constexpr int64_t kPackedRows = 64;          // that visit a block together; their totals stay in L1
constexpr int64_t kOwnInputsRows = 8;        // up to here, staging all of x costs a thread less than a barrier
constexpr int kPackedRuns = 2;               // distant panels that a thread reads side by side, as in linear_few.h
constexpr int64_t kPackedAheadBytes = 4096;  // in each; much less leaves the memory idle while the products are taken
constexpr int kFirstLines = 24;  // of each run, which are fetched while the kernel before may still be running
constexpr int64_t kPieceProducts = 1 << 20;  // a piece is what another thread can take over, so it must not be long

// Whether a format's sums start from half the range of its codes. That keeps those of 5 and 6 bits within 16 bits:
// 16 * 16 * 127 and 8 * 32 * 127 are both just under 2^15. Those of 4 bits fit as they are.
constexpr bool is_centred(PackedFormat format) { return format.bits > 4 || format.zero > 0; }

// What a row of x contributes to a group's results, besides the integer sums.
template <int groups>
struct RowScales {
  Vec scale, sum;

  template <Summing summing>
  INLINE RowScales(const RoundedInputs<summing>& x, int group)
      : scale(splat(x.scale)), sum(splat(x.template sum_for<groups>(group))) {}
};

// What turns a group's integer sums into its share of the results.
template <Packing packing>
struct GroupScales {
  static constexpr PackedFormat format = as_multiplied(packing);
  Vec scale, minimum = {};

  GroupScales() = default;
  INLINE GroupScales(const WeightBlock<packing>& weights, int group, int first) : scale(weights.scale(group, first)) {
    if constexpr (format.has_minimum) minimum = weights.minimum(group, first);
    if constexpr (format.has_minimum && is_centred(format))
      minimum = fma(scale, splat(1 << (format.bits - 1)), minimum);
  }

  INLINE Vec added_to(Vec total, BitVec sums, const RowScales<format.groups>& x) const {
    const Vec share = as_floats((IntVec)sums) * scale;
    return fma(format.has_minimum ? fma(minimum, x.sum, share) : share, x.scale, total);
  }
};

// Adds the products of one quad. Only 8-bit codes fill 16 bits with each pair, and then only as magnitudes.
template <int bits, Summing summing>
static INLINE BitVec add_quad(BitVec sums, BitVec codes, BitVec inputs) {
  if constexpr (summing == Summing::quads)
    return add_quad_products(sums, bits == 8 ? codes ^ 0x80808080 : codes, inputs);
  if constexpr (bits == 8) return sums + add_pairs(pair_products(with_signs(codes, codes), with_signs(inputs, codes)));
  return (BitVec)((PairVec)sums + pair_products(codes, inputs));
}

// Up to kPackedRuns panels against staged rows. Each has totals [rows, kPanelOutputs], which start at zero.
template <typename Inputs>
struct PanelJob {
  const char* panels[kPackedRuns];  // those past `count` repeat the first
  int count;
  const Inputs* x;
  int64_t rows, blocks;
  float* totals;

  float* totals_of(int run) const { return totals + run * rows * kPanelOutputs; }
};

// A tile is some rows and a few vectors of outputs, which share each input that is loaded.
#if defined(USE_NEON)
constexpr int kPackedTileVectors = 4;
#else
constexpr int kPackedTileVectors = 2;
#endif
#ifdef ONLINESPEC_EMULATE
constexpr int kPackedTileRows = 2;  // each number of rows is a copy for each packing, and slow to build with sanitizers
#else
constexpr int kPackedTileRows = kRegisters / 2 / kPackedTileVectors;
#endif

struct TileVector {
  const char* panel;
  int first;      // among the panel's outputs
  float* totals;  // those of the tile's first row
};

using TileVectors = TileVector[kPackedTileVectors];

// Adds one block to a tile's totals.
template <int rows, Packing packing, Summing summing>
static INLINE void add_tile(const TileVectors& tile, int64_t block, const RoundedInputs<summing>* x) {
  constexpr PackedFormat format = as_multiplied(packing);
  constexpr int vectors = kPackedTileVectors, quads = kQuads / format.groups;
  constexpr bool as_magnitudes = summing == Summing::pairs && format.bits == 8,
                 in_pairs = summing == Summing::pairs && !as_magnitudes;
  const WeightBlock<packing> weights[vectors] = {{tile[0].panel, uint64_t(block)}, {tile[1].panel, uint64_t(block)}};
  UNROLL for (int group = 0; group < format.groups; ++group) {
    BitVec sums[rows][vectors];
    UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int v = 0; v < vectors; ++v) sums[r][v] =
        repeated(is_centred(format) && !as_magnitudes ? x[r].template start_for<format.bits>(group) : 0);
    UNROLL for (int step = 0; step < quads; ++step) {
      const int quad = group * quads + step;
      BitVec codes[vectors];
      UNROLL for (int v = 0; v < vectors; ++v) codes[v] = weights[v].codes(quad, tile[v].first);
      UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int v = 0; v < vectors; ++v)
          keep_in_order(sums[r][v] = add_quad<format.bits, summing>(sums[r][v], codes[v], repeated(x[r].quads[quad])));
      if (rows > 2) asm volatile("" ::: "memory");  // reload the lines: no register is free to keep them in
    }
    GroupScales<packing> scales[vectors];
    UNROLL for (int v = 0; v < vectors; ++v) scales[v] = {weights[v], group, tile[v].first};
    UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int v = 0; v < vectors; ++v) if (in_pairs)
        keep_in_order(sums[r][v] = add_pairs((PairVec)sums[r][v]));
    UNROLL for (int r = 0; r < rows; ++r) {
      const RowScales<format.groups> row(x[r], group);
      UNROLL for (int v = 0; v < vectors; ++v) {
        float* total = tile[v].totals + r * kPanelOutputs;
        store(total, scales[v].added_to(load(total), sums[r][v], row));
      }
    }
  }
}

template <int rows, Packing packing>
static INLINE void add_tile(const TileVectors& tile, int64_t block, const FloatInputs* x) {
  constexpr int vectors = kPackedTileVectors;
  Vec sums[rows][vectors] = {};
  PRAGMA(GCC unroll 4)
  for (int i = 0; i < kBlockInputs; ++i) UNROLL for (int v = 0; v < vectors; ++v) {
      const char* halves = tile[v].panel + 2 * ((block * kBlockInputs + i) * kPanelOutputs + tile[v].first);
      const Vec weights = load_as<kHalfType<packing>>(halves);
      UNROLL for (int r = 0; r < rows; ++r) sums[r][v] = fma(weights, splat(x[r].values[i]), sums[r][v]);
    }
  UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int v = 0; v < vectors; ++v) {
    float* total = tile[v].totals + r * kPanelOutputs;
    store(total, load(total) + sums[r][v]);
  }
}

template <Packing packing, int most = kPackedTileRows, typename Inputs>
static INLINE void add_rows(const TileVectors& tile, int64_t block, const Inputs* x, int64_t rows) {
  if (rows >= most) return add_tile<most, packing>(tile, block, x);
  if constexpr (most > 1) add_rows<packing, most - 1>(tile, block, x, rows);
}

// Adds one block to the totals of all rows.
template <Packing packing, typename Inputs>
static INLINE void add_block(TileVectors& tile, int64_t block, const Inputs* x, int64_t rows) {
  for (int64_t row = 0; row < rows; row += kPackedTileRows) {
    add_rows<packing>(tile, block, x + row, rows - row);
    UNROLL for (TileVector& each : tile) each.totals += kPackedTileRows * kPanelOutputs;
  }
}

#if defined(USE_NEON)
#include "packed_neon.h"
#endif

template <Packing packing, typename Inputs>
static void multiply_panels(const PanelJob<Inputs>& given) {
  constexpr PackedFormat format = format_of(packing);
  constexpr int64_t bytes = format.record_bytes() / format.blocks, lines = ceil_div(bytes, 64);
  constexpr int width = kPackedTileVectors * kLanes;
  const PanelJob<Inputs> job = given;  // a copy, which the stores to the totals cannot change
  for (int64_t block = 0; block < job.blocks; ++block)
    for (int output = 0; output < job.count * kPanelOutputs; output += width) {
      TileVectors tile;
      UNROLL for (int v = 0; v < kPackedTileVectors; ++v) {
        // With 16 lanes the two vectors are two panels, and otherwise neighbours in one.
        const int run = kLanes == kPanelOutputs ? v : output / kPanelOutputs;
        const int first = ((width < kPanelOutputs ? output : 0) + v * kLanes) % kPanelOutputs;
        tile[v] = {job.panels[run], first, job.totals_of(run) + first};
        const uintptr_t ahead = as_base(uintptr_t(tile[v].panel) + block * bytes + kPackedAheadBytes);
        if (first == 0)
          UNROLL for (int line = 0; line < lines; ++line)
              __builtin_prefetch(reinterpret_cast<const void*>(ahead + 64 * line));
      }
      add_block<packing>(tile, block, job.x + block * job.rows, job.rows);
    }
}

// The products of one way of staging x, by packing. The bindings let no other packing reach them.
template <typename Staged>
struct PackedOnVectors {
  using Inputs = Staged;
  using Multiply = void (*)(const PanelJob<Inputs>&);

  template <Packing packing>
  static constexpr Multiply multiply() {
    if constexpr (format_of(packing).is_float() == std::is_same_v<Inputs, FloatInputs>)
      return multiply_panels<packing, Inputs>;
    return nullptr;
  }
};

template <typename Inputs>
struct PackedScratch {
  Inputs* x;  // [block][row]
  float* totals;

  PackedScratch(const PackedArgs& args, Arena& arena)
      : x(arena.take<Inputs>(std::min(args.x.shape[0], kPackedRows) * args.x.shape[1] / kBlockInputs)),
        totals(arena.take(kPackedRuns * kPackedRows * kPanelOutputs)) {}
};

static void store_totals(const Projection& projection, Range rows, int64_t column, float* totals) {
  const int64_t width = std::min(kPanelOutputs, projection.out.shape[1] - column);
  float bias[kPanelOutputs];
  if (projection.bias) widen(projection.bias.dtype, projection.bias.at(column), bias, width);
  for (int64_t row = rows.begin; row < rows.end; ++row, totals += kPanelOutputs) {
    if (projection.bias)
      for (int i = 0; i < width; i += kLanes) store(totals + i, load(totals + i) + load(bias + i));
    narrow(projection.out.dtype, totals, projection.out.at(row, column), width);
  }
}

// A share of a projection's panels, cut into runs. Step s takes the s-th panel of each.
struct PanelRuns {
  int64_t begin, end, length;

  explicit PanelRuns(Range outputs)
      : begin(outputs.begin / kPanelOutputs),
        end(ceil_div(outputs.end, kPanelOutputs)),
        length(ceil_div(end - begin, kPackedRuns)) {}
};

// How many steps make a piece.
static int64_t steps_in_piece(int64_t rows, int64_t inputs) {
  return ceil_div(kPieceProducts, kPackedRuns * kPanelOutputs * inputs * std::max<int64_t>(rows, 4));
}

// Takes some steps through a share of a projection's outputs, for the `rows` that the job holds staged.
template <typename Products>
static void multiply_steps(PanelJob<typename Products::Inputs> job, Packing packing, const Projection& projection,
                           Range rows, Range share, Range steps) {
  const auto multiply = with_packing(packing, [](auto known) { return Products::template multiply<known.value>(); });
  const PanelRuns runs(share);
  for (int64_t step = steps.begin; step < std::min(steps.end, runs.length); ++step) {
    job.count = 0;
    std::fill_n(job.panels, kPackedRuns, projection.weight.at(runs.begin + step));
    for (int64_t panel = runs.begin + step; panel < runs.end; panel += runs.length)
      job.panels[job.count++] = projection.weight.at(panel);
    // Other threads have read the last outputs in this place, and taking the lines back from their caches is slow.
    for (int64_t panel = runs.begin + step; panel < runs.end; panel += runs.length)
      for (int64_t row = rows.begin; row < rows.end; ++row)
        __builtin_prefetch(projection.out.at(row, panel * kPanelOutputs), 1);
    std::fill(job.totals, job.totals_of(kPackedRuns), 0.f);
    multiply(job);
    for (int run = 0; run < job.count; ++run)
      store_totals(projection, rows, (runs.begin + step + run * runs.length) * kPanelOutputs, job.totals_of(run));
  }
}

template <typename Products>
static void run_packed_linear(const PackedArgs& args, const Team& team) {
  using Inputs = typename Products::Inputs;
  Arena arena(team.scratch);
  const PackedScratch<Inputs> scratch(args, arena);
  const int64_t blocks = args.x.shape[1] / kBlockInputs;
  const bool is_shared = args.x.shape[0] > kOwnInputsRows;
  Inputs* x = is_shared ? team.counterpart(scratch.x, 0) : scratch.x;
  for (int64_t first = 0; first < args.x.shape[0]; first += kPackedRows) {
    const Range rows{first, std::min(first + kPackedRows, args.x.shape[0])};
    if (first > 0) team.barrier();
    stage_inputs(args, rows, is_shared ? team.share(blocks) : Range{0, blocks}, x, team);
    if (is_shared) team.barrier();

    const PanelJob<Inputs> job{{}, 0, x, rows.end - rows.begin, blocks, scratch.totals};
    const int64_t steps = steps_in_piece(job.rows, args.x.shape[1]);
    for_each_piece(args, kPanelOutputs, steps * kPackedRuns * kPanelOutputs, team,
                   [&](const Projection& projection, Range share, int64_t piece) {
                     multiply_steps<Products>(job, args.packings[&projection - args.projections], projection, rows,
                                              share, {piece * steps, (piece + 1) * steps});
                   });
  }
}

static void fetch_first_panels(const PackedArgs& args, const Team& team) {
  for (const Projection& projection : args) {
    const PanelRuns runs(share_of_outputs(args, projection, kPanelOutputs, team, team.rank));
    for (int64_t panel = runs.begin; panel < runs.end; panel += runs.length) {
      Lookahead start{uintptr_t(projection.weight.at(panel)), 64};
      for (int line = 0; line < kFirstLines; ++line) start.advance();
    }
  }
}

template <typename Products>
static Task packed_task(const PackedArgs& args) {
  return task_with<PackedScratch<typename Products::Inputs>>(run_packed_linear<Products>, args, fetch_first_panels);
}

template <Summing summing>
static Task packed_linear(const PackedArgs& args) {
  if (format_of(args.packings[0]).is_float()) return packed_task<PackedOnVectors<FloatInputs>>(args);
  return packed_task<PackedOnVectors<RoundedInputs<summing>>>(args);
}

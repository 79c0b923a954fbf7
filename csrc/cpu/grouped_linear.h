// The experts' products: consecutive groups of rows, each with a matrix of its own.
//
// A *job* is an expert's matrix and as many of its rows as can visit it together, which for a tree is all of them.
// Jobs are cut into pieces, and the threads share out the pieces of all jobs as one range. Each kind of weight
// computes a piece as its dense product does, so a row's result depends neither on the other rows nor on the threads.

// Each kind has `kRows`, the most in a job, and `piece_outputs`. `take_up` stages a job's rows for `run`.
template <typename Products>
struct PackedGroups {
  using Inputs = typename Products::Inputs;
  static constexpr int64_t kRows = kPackedRows;
  const Packing packing;
  const int64_t steps, piece_outputs;
  const PackedScratch<Inputs> scratch;

  PackedGroups(const GroupedArgs& args, Arena& arena)
      : packing(*args.packing),
        steps(steps_in_piece(1, args.x.shape[1])),
        piece_outputs(steps * kPackedRuns * kPanelOutputs),
        scratch(PackedArgs{{args.x}}, arena) {}

  void take_up(const View& x, const Team& team) {
    stage_inputs(PackedArgs{{x}}, {0, x.shape[0]}, {0, x.shape[1] / kBlockInputs}, scratch.x, team);
  }

  void run(const View& x, const Projection& expert, int64_t piece) const {
    multiply_steps<Products>({{}, 0, scratch.x, x.shape[0], x.shape[1] / kBlockInputs, scratch.totals}, packing, expert,
                             {0, x.shape[0]}, {0, expert.out.shape[1]}, {piece * steps, (piece + 1) * steps});
  }
};

struct PlainGroups {
  static constexpr int64_t kRows = kMaxTreeNodes;
  const int64_t piece_outputs;
  const Arena start;
  FewRowsScratch scratch;

  PlainGroups(const GroupedArgs& args, Arena& arena)
      : piece_outputs(tiles_in_piece(args.x.shape[1]) * kTileColumns),
        start(arena),
        scratch(LinearArgs{args.x.slice(0, std::min(kRows, args.x.shape[0]))}, arena) {}

  void take_up(const View& x, const Team&) {
    Arena arena = start;
    pack_rows(x, scratch = FewRowsScratch(LinearArgs{x}, arena));
  }

  void run(const View& x, const Projection& expert, int64_t piece) const {
    multiply_piece(expert, {0, expert.out.shape[1]}, piece, scratch, multiply_group_of(x.dtype));
  }
};

// Matrices [inputs, outputs], as gpt-oss has them. A few inputs' weights are widened, and every row adds them in order.
struct TransposedGroups {
  static constexpr int64_t kRows = kMaxTreeNodes, piece_outputs = 512, kDepth = 8;
  const int64_t stride;
  float *inputs, *weights, *totals;  // [rows][stride], [kDepth][piece_outputs], [rows][piece_outputs]

  TransposedGroups(const GroupedArgs& args, Arena& arena)
      : stride(round_up(args.x.shape[1], 16)),
        inputs(arena.take(kRows * stride)),
        weights(arena.take(kDepth * piece_outputs)),
        totals(arena.take(kRows * piece_outputs)) {}

  void take_up(const View& x, const Team&) {
    for (int64_t row = 0; row < x.shape[0]; ++row) {
      std::fill(inputs + row * stride + x.shape[1], inputs + (row + 1) * stride, 0.f);
      widen(x.dtype, x.at(row), inputs + row * stride, x.shape[1]);
    }
  }

  void run(const View& x, const Projection& expert, int64_t piece) const {
    const int64_t column = piece * piece_outputs, width = std::min(piece_outputs, expert.out.shape[1] - column);
    for (int64_t row = 0; row < x.shape[0]; ++row)
      if (expert.bias)
        widen(x.dtype, expert.bias.at(column), totals + row * piece_outputs, width);
      else
        std::fill_n(totals + row * piece_outputs, padded(width), 0.f);
    for (int64_t first = 0; first < x.shape[1]; first += kDepth) {
      for (int64_t i = 0; i < kDepth; ++i) {  // past the last input, its weights meet zeros
        const char* source = expert.weight.at(std::min(first + i, x.shape[1] - 1), column);
        Lookahead next{uintptr_t(source) + kDepth * expert.weight.stride[0], 64};
        for (int64_t done = 0; done < width * item_size(x.dtype); done += 64) next.advance();
        widen(x.dtype, source, weights + i * piece_outputs, width);
      }
      for (int64_t row = 0; row < x.shape[0]; ++row)
        add(inputs + row * stride + first, totals + row * piece_outputs, width);
    }
    for (int64_t row = 0; row < x.shape[0]; ++row)
      narrow(x.dtype, totals + row * piece_outputs, expert.out.at(row, column), width);
  }

  INLINE void add(const float* x, float* sums, int64_t width) const {
    Vec factors[kDepth];
    UNROLL for (int i = 0; i < kDepth; ++i) factors[i] = splat(x[i]);
    for (int64_t output = 0; output < width; output += kLanes) {
      Vec total{};
      UNROLL for (int i = 0; i < kDepth; ++i) total =
          fma(load(weights + i * piece_outputs + output), factors[i], total);
      store(sums + output, load(sums + output) + total);
    }
  }
};

struct GroupedJob {
  int64_t expert;
  Range rows;
};

template <typename Groups>
struct GroupedScratch {
  GroupedJob* jobs;
  Groups groups;

  GroupedScratch(const GroupedArgs& args, Arena& arena)
      : jobs(arena.take<GroupedJob>(args.weights.shape[0] + args.x.shape[0] / Groups::kRows)), groups(args, arena) {}
};

template <typename Groups>
static void run_grouped_linear(const GroupedArgs& args, const Team& team) {
  Arena arena(team.scratch);
  GroupedScratch<Groups> scratch(args, arena);
  int64_t jobs = 0, loaded = -1;
  for (int64_t expert = 0, begin = args.starts.index(0); expert < args.weights.shape[0]; ++expert) {
    const int64_t end = args.starts.index(expert + 1);
    if (begin < 0 || end < begin || end > args.x.shape[0]) return team.fail("grouped_linear: a group lies outside x");
    for (; begin < end; begin = std::min(begin + Groups::kRows, end))
      scratch.jobs[jobs++] = {expert, {begin, std::min(begin + Groups::kRows, end)}};
  }
  const int64_t pieces = ceil_div(args.out.shape[1], scratch.groups.piece_outputs);
  for (Claims all(team, jobs * pieces); all.next();) {
    const int64_t job = *all / pieces;
    const auto [expert, rows] = scratch.jobs[job];
    const View x = args.x.slice(rows.begin, rows.end);
    if (loaded != job) scratch.groups.take_up(x, team), loaded = job;
    scratch.groups.run(x, {args.weights.row(expert), args.bias.row(expert), args.out.slice(rows.begin, rows.end)},
                       *all % pieces);
  }
}

template <typename Groups>
static Task grouped_task(const GroupedArgs& args) {
  return task_with<GroupedScratch<Groups>>(run_grouped_linear<Groups>, args);
}

template <Summing summing>
static Task grouped_linear(const GroupedArgs& args) {
  if (!args.packing) return args.is_transposed ? grouped_task<TransposedGroups>(args) : grouped_task<PlainGroups>(args);
  if (format_of(*args.packing).is_float()) return grouped_task<PackedGroups<PackedOnVectors<FloatInputs>>>(args);
  return grouped_task<PackedGroups<PackedOnVectors<RoundedInputs<summing>>>>(args);
}

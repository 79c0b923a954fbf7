// A short causal convolution over a tree or a chain, and the history of inputs that precedes them.

constexpr int64_t kConvChunk = 256;  // channels

struct ConvScratch {
  float* interleaved;  // a chunk's weights as they lie: [channel][tap]
  Matrix taps;         // the same as [tap][channel], and then the bias
  float *input, *total;

  ConvScratch(const ConvArgs& args, Arena& arena)
      : interleaved(arena.take(kConvChunk * args.history.shape[1])),
        taps{arena.take(kConvChunk * (args.history.shape[1] + 1)), kConvChunk},
        input(arena.take(kConvChunk)),
        total(arena.take(kConvChunk)) {}

  void load_weights(const ConvArgs& args, int64_t first, int64_t size) const {
    const int64_t width = args.history.shape[1];
    widen(args.x.dtype, args.weight.at(first * width), interleaved, size * width);
    std::fill(taps.at(0), taps.at(width + 1), 0.f);
    for (int64_t tap = 0; tap < width; ++tap)
      for (int64_t channel = 0; channel < size; ++channel) *taps.at(tap, channel) = interleaved[channel * width + tap];
    if (args.bias) widen(args.x.dtype, args.bias.at(first), taps.at(width), size);
  }
};

static void convolve(const ConvArgs& args, const ConvScratch& scratch, int64_t row, int64_t slot, int64_t node,
                     int64_t first, int64_t size) {
  const int64_t width = args.history.shape[1];
  uint64_t rest = args.walk.ancestors ? args.walk.lineage(row, node) : 0;
  const int64_t depth = args.walk.ancestors ? __builtin_popcountll(rest) : node + 1;
  if (depth == 0) return void(std::memset(args.out.at(row, node, first), 0, size * item_size(args.x.dtype)));
  std::copy(scratch.taps.at(width), scratch.taps.at(width, padded(size)), scratch.total);
  for (int64_t back = 0; back < width; ++back) {
    const int64_t source = rest ? 63 - __builtin_clzll(rest) : node - back;
    if (rest) rest ^= uint64_t(1) << source;
    const char* input =
        back < depth ? args.x.at(row, source, first) : args.history.at(slot, width - 1 - back + depth, first);
    widen(args.x.dtype, input, scratch.input, size);
    for (int64_t i = 0; i < size; i += kLanes)
      store(scratch.total + i,
            fma(load(scratch.input + i), load(scratch.taps.at(width - 1 - back, i)), load(scratch.total + i)));
  }
  if (args.silu)
    for (int64_t i = 0; i < size; i += kLanes)
      store(scratch.total + i, times_sigmoid(load(scratch.total + i), load(scratch.total + i)));
  narrow(args.x.dtype, scratch.total, args.out.at(row, node, first), size);
}

static void run_tree_conv(const ConvArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const ConvScratch scratch(args, arena);
  const int64_t nodes = args.x.shape[1], tokens = args.x.shape[0] * nodes, channels = args.x.shape[2];
  const Range jobs = team.share(ceil_div(channels, kConvChunk) * tokens);
  for (int64_t job = jobs.begin; job < jobs.end; ++job) {
    const int64_t first = job / tokens * kConvChunk, size = std::min(kConvChunk, channels - first);
    const int64_t row = job % tokens / nodes, slot = args.walk.slot(row, args.history);
    if (slot < 0) return team.fail("tree_conv: a slot lies outside the history");
    if (job == jobs.begin || job % tokens == 0) scratch.load_weights(args, first, size);
    convolve(args, scratch, row, slot, job % nodes, first, size);
  }
}

static Task tree_conv(const ConvArgs& args) { return task_with<ConvScratch>(run_tree_conv, args); }

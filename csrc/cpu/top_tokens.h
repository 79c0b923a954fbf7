// The k likeliest tokens of each row with their log-probabilities; ties go to the lower id.

constexpr int64_t kTopChunk = 2048;  // logits that are widened together, and stay in L1 for the search and the sum

struct TopTokensScratch {
  float *chunk, *values;
  int64_t* ids;

  TopTokensScratch(const TopTokensArgs& args, Arena& arena)
      : chunk(arena.take(kTopChunk)),
        values(arena.take(args.ids.shape[1])),
        ids(arena.take<int64_t>(args.ids.shape[1])) {}
};

// Sorts the chunk, whose ids start at `first`, into the best k of the ids before it.
static void keep_best(const TopTokensScratch& scratch, int64_t first, int64_t count, int64_t k) {
  // Sorts item i into the first `last + 1` places, dropping what stood in the last.
  const auto insert = [&](int64_t i, int64_t last) {
    for (; last > 0 && scratch.values[last - 1] < scratch.chunk[i]; --last)
      scratch.values[last] = scratch.values[last - 1], scratch.ids[last] = scratch.ids[last - 1];
    scratch.values[last] = scratch.chunk[i], scratch.ids[last] = first + i;
  };
  const int64_t free_places = std::clamp<int64_t>(k - first, 0, count);
  for (int64_t i = 0; i < free_places; ++i) insert(i, first + i);
  if (free_places == count) return;
  float bar = scratch.values[k - 1];
  for (int64_t start = free_places / kLanes * kLanes; start < count; start += kLanes) {
    if (__builtin_expect(!any(load(scratch.chunk + start) > bar), 1)) continue;
    for (int64_t i = std::max(start, free_places); i < start + kLanes; ++i)
      if (scratch.chunk[i] > bar) insert(i, k - 1), bar = scratch.values[k - 1];
  }
}

static void run_top_tokens(const TopTokensArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const TopTokensScratch scratch(args, arena);
  const int64_t vocabulary = args.logits.shape[1], k = args.ids.shape[1];
  for (Claims rows(team, args.logits.shape[0]); rows.next();) {
    const int64_t row = *rows;
    float largest = -std::numeric_limits<float>::max(), total = 0;  // of e^(logit - largest), so far
    for (int64_t first = 0; first < vocabulary; first += kTopChunk) {
      const int64_t count = std::min(kTopChunk, vocabulary - first);
      widen(args.logits.dtype, args.logits.at(row, first), scratch.chunk, count, -kInfinity);
      keep_best(scratch, first, count, k);
      if (scratch.values[0] > largest) total *= std::exp(largest - scratch.values[0]), largest = scratch.values[0];
      total += row_sum(count, [&](int64_t i) { return exp(load(scratch.chunk + i) - largest); });
    }
    for (int64_t i = 0; i < k; ++i) {
      *args.ids.at<int64_t>(row, i) = scratch.ids[i];
      *args.logprobs.at<float>(row, i) = scratch.values[i] - largest - std::log(total);
    }
  }
}

static Task top_tokens(const TopTokensArgs& args) { return task_with<TopTokensScratch>(run_top_tokens, args); }

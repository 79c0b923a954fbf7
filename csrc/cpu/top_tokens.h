// The k likeliest tokens of each row with their log-probabilities; ties go to the lower id.

struct TopTokensScratch {
  float *row, *values;
  int64_t* ids;

  TopTokensScratch(const TopTokensArgs& args, Arena& arena)
      : row(arena.take(padded(args.logits.shape[1]))),
        values(arena.take(args.ids.shape[1])),
        ids(arena.take<int64_t>(args.ids.shape[1])) {}
};

static void run_top_tokens(const TopTokensArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const TopTokensScratch scratch(args, arena);
  const int64_t count = args.logits.shape[1], k = args.ids.shape[1];
  const Range rows = team.share(args.logits.shape[0]);
  for (int64_t row = rows.begin; row < rows.end; ++row) {
    widen(args.logits.dtype, args.logits.at(row), scratch.row, count, -kInfinity);
    // Sorts `id` into the first `last + 1` places, dropping what stood in the last.
    const auto insert = [&](int64_t id, int64_t last) {
      for (; last > 0 && scratch.values[last - 1] < scratch.row[id]; --last)
        scratch.values[last] = scratch.values[last - 1], scratch.ids[last] = scratch.ids[last - 1];
      scratch.values[last] = scratch.row[id], scratch.ids[last] = id;
    };
    for (int64_t id = 0; id < k; ++id) insert(id, id);
    float bar = scratch.values[k - 1];
    for (int64_t i = k / kLanes * kLanes; i < count; i += kLanes) {
      if (!any(load(scratch.row + i) > bar)) continue;
      for (int64_t id = std::max(i, k); id < i + kLanes; ++id)
        if (scratch.row[id] > bar) insert(id, k - 1), bar = scratch.values[k - 1];
    }
    const float largest = scratch.values[0];
    const float log_total = std::log(row_sum(count, [&](int64_t i) { return exp(load(scratch.row + i) - largest); }));
    for (int64_t i = 0; i < k; ++i) {
      *args.ids.at<int64_t>(row, i) = scratch.ids[i];
      *args.logprobs.at<float>(row, i) = scratch.values[i] - largest - log_total;
    }
  }
}

static Task top_tokens(const TopTokensArgs& args) { return task_with<TopTokensScratch>(run_top_tokens, args); }

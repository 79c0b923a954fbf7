// What comes before and after the experts' products: choosing experts, sorting tokens by them, and adding up.

static void route_token(const RouteArgs& args, int64_t token, const RowScratch& scratch) {
  const int64_t count = args.logits.shape[1], k = args.experts.shape[1];
  float *keys = scratch.first, *scores = scratch.second, *bias = scratch.third, total = 1, chosen_total = 0;
  widen(args.logits.dtype, args.logits.at(token), keys, count, -kInfinity);
  if (args.is_sigmoid)
    for (int64_t i = 0; i < count; i += kLanes) store(scores + i, times_sigmoid(splat(1), load(keys + i)));
  else
    total = exponentiate(keys, row_max(keys, count), scores, count);
  for (int64_t i = 0; i < count; ++i) {
    const float key = args.bias ? scores[i] / total + bias[i] : keys[i];
    // NaN comes first, so that it reaches the output. Only an expert that has been taken is at -infinity.
    keys[i] = key == key ? std::max(key, std::numeric_limits<float>::lowest()) : kInfinity;
  }
  float* weights = args.weights.at<float>(token);
  for (int64_t rank = 0; rank < k; ++rank) {
    const int64_t expert = std::find(keys, keys + count - 1, row_max(keys, count)) - keys;
    keys[expert] = -kInfinity;
    *args.experts.at<int64_t>(token, rank) = expert;
    chosen_total += weights[rank] = scores[expert] / total;
    if (args.scales) weights[rank] *= scalar(args.scales.dtype, args.scales.at(expert));
  }
  const float factor = args.normalises ? args.factor / (chosen_total + args.eps) : args.factor;
  for (int64_t rank = 0; rank < k; ++rank) weights[rank] *= factor;
}

static void run_route(const RouteArgs& args, const Team& team) {
  const int64_t count = args.logits.shape[1], k = args.experts.shape[1], nodes = args.ancestors.shape[1];
  Arena arena(team.scratch);
  const RowScratch scratch(count, arena);
  if (args.bias) widen(args.bias.dtype, args.bias.at(), scratch.third, count);
  const Range tokens = team.share(args.logits.shape[0]);
  for (int64_t token = tokens.begin; token < tokens.end; ++token)
    if (args.ancestors && !args.ancestors.index(token / nodes, token % nodes))
      std::fill_n(args.experts.at<int64_t>(token), k, count), std::fill_n(args.weights.at<float>(token), k, 0.f);
    else
      route_token(args, token, scratch);
}

struct PermuteScratch {
  int64_t *experts, *next;  // by pair of token and rank; by expert, the place of its next row

  PermuteScratch(const PermuteArgs& args, Arena& arena)
      : experts(arena.take<int64_t>(args.rows.shape[0])), next(arena.take<int64_t>(args.starts.shape[0] + 1)) {}
};

// A counting sort. Every thread does all of it, which is quicker than a barrier, and copies its share of the rows.
static void run_permute(const PermuteArgs& args, const Team& team) {
  const int64_t pairs = args.rows.shape[0], k = args.experts.shape[1], count = args.starts.shape[0] - 1;
  Arena arena(team.scratch);
  const auto [experts, next] = PermuteScratch(args, arena);
  std::fill_n(next, count + 2, 0);
  for (int64_t pair = 0; pair < pairs; ++pair) {
    const int64_t expert = experts[pair] = args.experts.index(pair / k, pair % k);
    if (expert < 0 || expert > count) return team.fail("permute: a token names an expert that there is not");
    ++next[expert + 1];
  }
  for (int64_t expert = 0; expert < count; ++expert) next[expert + 1] += next[expert];
  if (team.rank == 0) std::copy_n(next, count + 1, args.starts.at<int64_t>());
  const Range own = team.share(pairs);
  for (int64_t pair = 0; pair < own.end; ++pair) {
    const int64_t place = next[experts[pair]]++;
    if (pair < own.begin) continue;
    *args.places.at<int64_t>(pair / k, pair % k) = place;
    std::memmove(args.rows.at(place), args.x.at(pair / k), args.x.shape[1] * item_size(args.x.dtype));
  }
}

static void run_combine(const CombineArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const RowScratch scratch(kRowChunk, arena);
  float *totals = scratch.first, *term = scratch.second;
  const DType dtype = args.out.dtype;
  for_each_chunk(args.out, team, [&](int64_t token, int64_t column, int64_t size) {
    const auto add = [&](const char* row, Vec weight) {
      widen(dtype, row, term, size);
      for (int64_t i = 0; i < size; i += kLanes) store(totals + i, fma(load(term + i), weight, load(totals + i)));
    };
    std::fill_n(totals, padded(size), 0.f);
    for (int64_t rank = 0; rank < args.places.shape[1]; ++rank) {
      const int64_t place = args.places.index(token, rank);
      if (place < 0 || place >= args.rows.shape[0]) return team.fail("combine: a place lies outside the rows");
      if (const float weight = *args.weights.at<float>(token, rank)) add(args.rows.at(place, column), splat(weight));
    }
    if (args.shared)
      add(args.shared.at(token, column), times_sigmoid(splat(1), splat(scalar(dtype, args.shared_gate.at(token)))));
    narrow(dtype, totals, args.out.at(token, column), size);
  });
}

static Task route(const RouteArgs& args) { return row_task(run_route, args, args.logits.shape[1]); }
static Task permute(const PermuteArgs& args) { return task_with<PermuteScratch>(run_permute, args); }
static Task combine(const CombineArgs& args) { return row_task(run_combine, args, kRowChunk); }

// The blend drafter's loss and its gradient, from a node's query on. blend_loss.py has the same in PyTorch.
//
// A node's columns are its candidates, "any other token", and with the state the frequent tokens. "Any other token" is
// judged like a candidate that has no clues, by verdicts of its own.

constexpr int kFirstFrequent = round_up(kCandidates + 1, kLanes);

struct BlendLossScratch {
  int64_t columns;
  float *plain, *full;  // the logits without and with the state, and then their gradients
  float* target;
  float* clues;  // [kCandidates + 2, kClues]: by column, and then each clue's maximum
  float* units;  // [kCandidates + 1, kUnits], before the mood and the ReLU, and then their gradients
  int64_t* places;

  BlendLossScratch(const BlendLossArgs& args, Arena& arena)
      : columns(kFirstFrequent + padded(args.frequent.shape[1])),
        plain(arena.take(kFirstFrequent)),
        full(arena.take(columns)),
        target(arena.take(columns)),
        clues(arena.take((kCandidates + 2) * kClues)),
        units(arena.take((kCandidates + 1) * kUnits)),
        places(arena.take<int64_t>(args.labels.shape[1])) {}
};

struct BlendNode {
  const BlendLossArgs& args;
  const BlendLossScratch& scratch;
  const int64_t row;
  Candidates candidates = {};
  int count = 0;  // of candidates, and so the column of "any other token"

  float* clues(int column) const { return scratch.clues + column * kClues; }
  float* maxima() const { return clues(kCandidates + 1); }
  float* units(int column) const { return scratch.units + column * kUnits; }
  const float* query() const { return args.queries.at<float>(row); }
  const float* mood() const { return query() + kEmbeddingSize; }
  int verdict_row(int column, bool with_state) const { return 2 * with_state + (column == count); }
  Vec embedding(int column, int i) const { return load_as<DType::bf16>(args.table.at(candidates[column].token, i)); }
  bool is_known(int64_t token) const { return token >= 0 && token < args.table.shape[0]; }

  // Its column among the logits with the state, or -1 if it is not frequent.
  int64_t frequent_column(int64_t token) const {
    const int64_t slot = args.slots.index(token);
    return slot >= 0 && slot < args.frequent.shape[1] ? kFirstFrequent + slot : -1;
  }

  // False if a candidate lies outside the vocabulary.
  bool read_evidence() {
    std::memcpy(static_cast<void*>(&candidates), args.evidence.at(row), sizeof candidates);
    std::fill_n(scratch.clues, (kCandidates + 2) * kClues, 0);
    for (; count < kCandidates && candidates[count].token >= 0; ++count) {
      if (!is_known(candidates[count].token)) return false;
      for (int clue = 0; clue < kClues; ++clue) {
        clues(count)[clue] = candidates[count].clues[clue] * (1 / kClueUnit);
        maxima()[clue] = std::max(maxima()[clue], clues(count)[clue]);
      }
    }
    return true;
  }

  INLINE Vec with_clues(Vec total, const float* values, int first_row, int unit) const {
    for (int clue = 0; clue < kClues; ++clue)
      total = fma(splat(values[clue]), load(args.judge.at(first_row + clue, unit)), total);
    return total;
  }

  void forward() const {
    for (int unit = 0; unit < kUnits; unit += kLanes) {
      const Vec shared = with_clues(load(args.judge.at(2 * kClues, unit)), maxima(), kClues, unit);
      for (int column = 0; column <= count; ++column)
        store(units(column) + unit, with_clues(shared, clues(column), 0, unit));
    }
    std::fill_n(scratch.plain, kFirstFrequent, -kInfinity);
    std::fill_n(scratch.full, kFirstFrequent, -kInfinity);
    widen(DType::f32, args.frequent.at(row), scratch.full + kFirstFrequent, args.frequent.shape[1], -kInfinity);
    for (int column = 0; column <= count; ++column) {
      Vec plain{}, full{};
      for (int unit = 0; unit < kUnits; unit += kLanes) {
        const Vec own = load(units(column) + unit), moved = own + load(mood() + unit);
        plain = fma(larger(own, Vec{}), load(args.verdicts.at(verdict_row(column, false), unit)), plain);
        full = fma(larger(moved, Vec{}), load(args.verdicts.at(verdict_row(column, true), unit)), full);
      }
      if (column < count) {
        for (int i = 0; i < kEmbeddingSize; i += kLanes) full = fma(load(query() + i), embedding(column, i), full);
        // A frequent token that is also a candidate is scored as that alone.
        if (const int64_t twin = frequent_column(candidates[column].token); twin >= 0) scratch.full[twin] = -kInfinity;
      }
      const float odds = clues(column)[kOdds] * kOddsRange;
      scratch.plain[column] = odds + sum(plain), scratch.full[column] = odds + sum(full);
    }
  }

  // Finds each label's column among the logits with the state. False if one lies outside the vocabulary.
  bool place_labels() const {
    for (int64_t i = 0; i < args.labels.shape[1]; ++i) {
      const int64_t token = args.labels.index(row, i);
      if (!is_known(token)) return false;
      int column = 0;
      while (column < count && candidates[column].token != token) ++column;
      scratch.places[i] = column < count ? column : std::max<int64_t>(frequent_column(token), count);
    }
    return true;
  }

  // Replaces the logits by their gradient. A label whose column they lack counts as "any other token".
  float loss_of(float* logits, int64_t columns, float weight) const {
    const auto column_of = [&](int64_t i) { return scratch.places[i] < columns ? scratch.places[i] : count; };
    std::fill_n(scratch.target, columns, -kInfinity);
    for (int64_t i = 0; i < args.labels.shape[1]; ++i) {
      float share = 0;
      for (int64_t other = 0; other < args.labels.shape[1]; ++other)
        if (column_of(other) == column_of(i)) share += *args.shares.at<float>(row, other);
      scratch.target[column_of(i)] = std::log(share);
    }
    return soft_loss(logits, scratch.target, columns, weight).loss * weight;
  }

  // Writes the gradients of the node's query and frequent logits, and adds to one part's of the judge and verdicts.
  void backward(int64_t part) const {
    for (int unit = 0; unit < kUnits; unit += kLanes) {
      Vec of_shared{}, of_mood{};
      for (int column = 0; column <= count; ++column) {
        const Vec own = load(units(column) + unit);
        Vec of_own{};
        UNROLL for (int with_state = 0; with_state < 2; ++with_state) {
          const int verdict = verdict_row(column, with_state);
          const Vec input = with_state ? own + load(mood() + unit) : own;
          const Vec of_logit = splat((with_state ? scratch.full : scratch.plain)[column]);
          const Vec of_input = select(input > 0.f, of_logit * load(args.verdicts.at(verdict, unit)), Vec{});
          char* total = args.verdicts_grad.at(part, verdict, unit);
          store(total, fma(of_logit, larger(input, Vec{}), load(total)));
          of_own += of_input;
          if (with_state) of_mood += of_input;
        }
        store(units(column) + unit, of_own);
        of_shared += of_own;
      }
      store(args.queries_grad.at(row, kEmbeddingSize + unit), of_mood);
      for (int clue = 0; clue < kClues; ++clue) {
        char *for_own = args.judge_grad.at(part, clue, unit),
             *for_maximum = args.judge_grad.at(part, kClues + clue, unit);
        Vec total = load(for_own);
        for (int column = 0; column < count; ++column)
          total = fma(splat(clues(column)[clue]), load(units(column) + unit), total);
        store(for_own, total);
        store(for_maximum, fma(splat(maxima()[clue]), of_shared, load(for_maximum)));
      }
      char* bias = args.judge_grad.at(part, 2 * kClues, unit);
      store(bias, load(bias) + of_shared);
    }
    for (int i = 0; i < kEmbeddingSize; i += kLanes) {
      Vec total{};
      for (int column = 0; column < count; ++column)
        total = fma(splat(scratch.full[column]), embedding(column, i), total);
      store(args.queries_grad.at(row, i), total);
    }
    narrow(DType::f32, scratch.full + kFirstFrequent, args.frequent_grad.at(row), args.frequent.shape[1]);
  }
};

// Nodes are summed in fixed parts, so the result does not depend on the number of threads.
static void run_blend_loss(const BlendLossArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const BlendLossScratch scratch(args, arena);
  const int64_t parts = args.loss.shape[0];
  for (Claims claims(team, parts); claims.next();) {
    const int64_t part = *claims;
    for (int64_t row = part; row < args.queries.shape[0]; row += parts) {
      const float weight = *args.weights.at<float>(row);
      if (weight == 0) continue;
      BlendNode node{args, scratch, row};
      if (!node.read_evidence() || !node.place_labels())
        return team.fail("blend_loss: a token lies outside the vocabulary");
      node.forward();
      *args.loss.at<float>(part) +=
          node.loss_of(scratch.plain, kFirstFrequent, weight) + node.loss_of(scratch.full, scratch.columns, weight);
      node.backward(part);
    }
  }
}

static Task blend_loss(const BlendLossArgs& args) { return task_with<BlendLossScratch>(run_blend_loss, args); }

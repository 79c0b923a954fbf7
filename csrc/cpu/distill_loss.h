// KL or cross-entropy, its gradient and the acceptance rate, from one read of each row.

struct LossScratch {
  float *draft, *target;

  LossScratch(const LossArgs& args, Arena& arena)
      : draft(arena.take(padded(args.logits.shape[1]))), target(arena.take(padded(args.logits.shape[1]))) {}
};

struct RowLoss {
  float loss, acceptance;
};

// A row of -inf has no mass at all, and must not turn into NaN.
static inline float shift_for(const float* row, int64_t count) {
  const float largest = row_max(row, count);
  return largest == -kInfinity ? 0 : largest;
}

static inline float nonzero(float total) { return total == 0 ? 1 : total; }

// Both functions leave the weighted gradient in `draft`.
static RowLoss soft_loss(float* draft, float* target, int64_t count, float weight) {
  const float draft_shift = shift_for(draft, count), target_shift = shift_for(target, count);
  double draft_total = 0, target_total = 0, gap_total = 0;
  for (int64_t start = 0; start < count; start += 64 * kLanes) {
    Vec draft_sum{}, target_sum{}, gap_sum{};
    for (int64_t i = start, end = std::min<int64_t>(count, start + 64 * kLanes); i < end; i += kLanes) {
      const Vec z = load(draft + i) - draft_shift, t = load(target + i) - target_shift, q = exp(z), p = exp(t);
      store(draft + i, q);
      store(target + i, p);
      draft_sum += q;
      target_sum += p;
      gap_sum += select(p == 0.f, Vec{}, p * (t - z));
    }
    draft_total += sum(draft_sum), target_total += sum(target_sum), gap_total += sum(gap_sum);
  }
  const float draft_scale = 1 / nonzero(draft_total), target_scale = 1 / nonzero(target_total);
  const float overlap = row_sum(count, [&](int64_t i) {
    const Vec q = load(draft + i) * draft_scale, p = load(target + i) * target_scale;
    store(draft + i, flushed((q - p) * weight));
    return select(q < p, q, p);
  });
  return {float(gap_total * target_scale) + std::log(target_scale / draft_scale), overlap};
}

static RowLoss hard_loss(float* draft, int64_t label, int64_t count, float weight) {
  const float shift = shift_for(draft, count), logit = draft[label] - shift;
  const float total = nonzero(exponentiate(draft, shift, draft, count)), probability = draft[label] / total;
  for (int64_t i = 0; i < count; i += kLanes) store(draft + i, flushed(load(draft + i) * (weight / total)));
  draft[label] = (probability - 1) * weight;
  return {std::log(total) - logit, probability};
}

static void run_distill_loss(const LossArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const LossScratch scratch(args, arena);
  const int64_t count = args.logits.shape[1];
  for (Claims rows(team, args.logits.shape[0]); rows.next();) {
    const int64_t row = *rows;
    const int64_t label = args.labels ? args.labels.index(row) : 0;
    if (label >= count) return team.fail("distill_loss: a label lies outside the vocabulary");
    const float weight = label < 0 ? 0 : *args.weights.at<float>(row);
    RowLoss result{0, 0};
    if (label >= 0) {
      widen(args.logits.dtype, args.logits.at(row), scratch.draft, count, -kInfinity);
      if (!args.labels) widen(args.target_logits.dtype, args.target_logits.at(row), scratch.target, count, -kInfinity);
      result = args.labels ? hard_loss(scratch.draft, label, count, weight)
                           : soft_loss(scratch.draft, scratch.target, count, weight);
    }
    *args.loss.at<float>(row) = weight == 0 ? 0 : result.loss * weight;
    *args.acceptance.at<float>(row) = result.acceptance;
    if (!args.grad) continue;
    if (weight == 0)
      std::memset(args.grad.at(row), 0, count * item_size(args.grad.dtype));
    else
      narrow(args.grad.dtype, scratch.draft, args.grad.at(row), count);
  }
}

static Task distill_loss(const LossArgs& args) { return task_with<LossScratch>(run_distill_loss, args); }

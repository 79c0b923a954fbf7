// Rejection sampling. The walk starts at the root and reads only the rows on the accepted path.

#include "sampling.h"
#include "history.h"

struct VerifyScratch {
  Row scores, weights, draft;
  uint64_t* keys;
  History history;

  VerifyScratch(const VerifyArgs& args, Arena& arena)
      : scores(args.logits.shape[2], arena),
        weights(args.logits.shape[2], arena),
        draft(args.logits.shape[2], arena),
        keys(arena.take<uint64_t>(args.logits.shape[2])),
        history(args.penalties, args.logits.shape[2], arena) {}
};

// Algorithm 1 at one position: returns `draft_token` if it passes the ratio test, else a residual sample.
static int64_t ratio_test(const Row& weights, float total, const Row& draft, int64_t draft_token, int64_t seed,
                          int64_t position) {
  const float uniform = Noise(seed, position, Noise::kAcceptance).uniforms(0)[0];
  const float p = weights.block_largest[draft_token / kBlock] > 0 ? weights.values[draft_token] / total : 0;
  if (uniform * draft.values[draft_token] < p) return draft_token;
  for (int64_t b = 0; b < weights.blocks; ++b)
    for (int64_t i = b * kBlock; weights.block_largest[b] > 0 && i < (b + 1) * kBlock; i += kLanes)
      store(weights.values + i, larger(load(weights.values + i) - load(draft.values + i) * total, Vec{}));
  weights.values[draft_token] = 0;
  const int64_t token = race(weights, Noise(seed, position, Noise::kTarget));
  return token < 0 ? draft_token : token;  // no residual: p equals q, and only rounding rejected the draft
}

// The token that follows `node`, or -1 if its logits define no distribution.
static int64_t choose_token(const VerifyArgs& args, VerifyScratch& scratch, int64_t row, int64_t node, int64_t depth) {
  const float temperature = *args.temperature.at<float>(row);
  scratch.scores.read(args.logits.dtype, args.logits.at(row, node), -kInfinity);
  scratch.history.penalise(scratch.scores);
  if (args.masks) scratch.scores.mask(args.masks.at<uint8_t>(row, node));
  if (scratch.scores.has_nan) return -1;
  if (!(temperature > 0)) return scratch.scores.argmax();

  const float total =
      filtered_weights(scratch.scores, scratch.weights, scratch.keys, temperature, args.top_k.index(row),
                       *args.top_p.at<float>(row), args.min_p ? *args.min_p.at<float>(row) : 0);
  if (!(total > 0)) return -1;
  const int64_t seed = args.seeds.index(row), position = uint64_t(args.positions.index(row)) + depth;
  if (args.draft_probs && node + 1 < args.logits.shape[1] && args.parents.index(row, node + 1) == node) {
    const int64_t draft_token = args.tokens.index(row, node + 1);
    scratch.draft.read(DType::f32, args.draft_probs.at(row, node), 0);
    if (draft_token >= 0 && draft_token < scratch.draft.count && !scratch.draft.has_nan)
      return ratio_test(scratch.weights, total, scratch.draft, draft_token, seed, position);
  }
  return race(scratch.weights, Noise(seed, position, Noise::kTarget));
}

static void run_verify(const VerifyArgs& args, const Team& team) {
  Arena arena(team.scratch);
  VerifyScratch scratch(args, arena);
  const int64_t nodes = args.logits.shape[1];
  for (Claims rows(team, args.logits.shape[0]); rows.next();) {
    const int64_t row = *rows;
    int64_t *verdict = args.verdict.at<int64_t>(row), *path = verdict + 2, *emitted = path + nodes;
    std::fill(path, emitted + nodes, -1);
    int64_t count = 0, node = 0;
    scratch.history.start(row, args.positions.index(row));
    while (node < nodes) {
      const int64_t token = choose_token(args, scratch, row, node, count);
      if (token < 0) break;
      path[count] = node;
      emitted[count++] = token;
      scratch.history.add(token, true, true);
      const int64_t parent = node++;
      while (node < nodes && !(args.parents.index(row, node) == parent && args.tokens.index(row, node) == token))
        ++node;
    }
    verdict[0] = count;
    verdict[1] = node < nodes;
  }
}

static Task verify(const VerifyArgs& args) { return task_with<VerifyScratch>(run_verify, args); }

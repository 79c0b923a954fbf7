// Rejection sampling. The walk starts at the root and reads only the rows on the accepted path.

#include "sampling.h"

struct VerifyScratch {
  float *scores, *weights, *draft;
  uint64_t* keys;

  VerifyScratch(const VerifyArgs& args, Arena& arena)
      : scores(arena.take(padded(args.logits.shape[2]))),
        weights(arena.take(padded(args.logits.shape[2]))),
        draft(arena.take(padded(args.logits.shape[2]))),
        keys(arena.take<uint64_t>(args.logits.shape[2])) {}
};

// Algorithm 1 at one position: returns `draft_token` if it passes the ratio test, else a residual sample.
static int64_t ratio_test(const VerifyScratch& scratch, int64_t count, float total, int64_t draft_token, int64_t seed,
                          int64_t position) {
  const float uniform = Noise(seed, position, Noise::kAcceptance).uniforms(0)[0];
  if (uniform * scratch.draft[draft_token] < scratch.weights[draft_token] / total) return draft_token;
  for (int64_t i = 0; i < count; i += kLanes)
    store(scratch.weights + i, larger(load(scratch.weights + i) / total - load(scratch.draft + i), Vec{}));
  scratch.weights[draft_token] = 0;
  const int64_t token = race(scratch.weights, count, Noise(seed, position, Noise::kTarget));
  return token < 0 ? draft_token : token;  // no residual: p equals q, and only rounding rejected the draft
}

// The token that follows `node`, or -1 if its logits define no distribution.
static int64_t choose_token(const VerifyArgs& args, const VerifyScratch& scratch, int64_t row, int64_t node,
                            int64_t depth) {
  const int64_t count = args.logits.shape[2];
  const float temperature = *args.temperature.at<float>(row);
  widen(args.logits.dtype, args.logits.at(row, node), scratch.scores, count, -kInfinity);
  if (has_nan(scratch.scores, count)) return -1;
  if (!(temperature > 0)) return argmax(scratch.scores, count);

  const float total = filtered_weights(scratch.scores, scratch.weights, scratch.keys, count, temperature,
                                       args.top_k.index(row), *args.top_p.at<float>(row));
  if (!(total > 0)) return -1;
  const int64_t seed = args.seeds.index(row), position = uint64_t(args.positions.index(row)) + depth;
  if (args.draft_probs && node + 1 < args.logits.shape[1] && args.parents.index(row, node + 1) == node) {
    const int64_t draft_token = args.tokens.index(row, node + 1);
    widen(DType::f32, args.draft_probs.at(row, node), scratch.draft, count);
    if (draft_token >= 0 && draft_token < count && !has_nan(scratch.draft, count))
      return ratio_test(scratch, count, total, draft_token, seed, position);
  }
  return race(scratch.weights, count, Noise(seed, position, Noise::kTarget));
}

static void run_verify(const VerifyArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const VerifyScratch scratch(args, arena);
  const int64_t nodes = args.logits.shape[1];
  const Range rows = team.share(args.logits.shape[0]);
  for (int64_t row = rows.begin; row < rows.end; ++row) {
    int64_t *verdict = args.verdict.at<int64_t>(row), *path = verdict + 2, *emitted = path + nodes;
    std::fill(path, emitted + nodes, -1);
    int64_t count = 0, node = 0;
    while (node < nodes) {
      const int64_t token = choose_token(args, scratch, row, node, count);
      if (token < 0) break;
      path[count] = node;
      emitted[count++] = token;
      const int64_t parent = node++;
      while (node < nodes && !(args.parents.index(row, node) == parent && args.tokens.index(row, node) == token)) ++node;
    }
    verdict[0] = count;
    verdict[1] = node < nodes;
  }
}

static Task verify(const VerifyArgs& args) { return task_with<VerifyScratch>(run_verify, args); }

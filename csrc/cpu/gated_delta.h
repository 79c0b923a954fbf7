// Gated DeltaNet over a tree, a chain or a path.
//
// All three take the same step from a parent's state, so a token's output does not depend on how it was reached. The
// columns of a state are independent, so a tree is walked depth first on one narrow strip of them at a time, and the
// copies that its branches need stay in cache.

constexpr int kStripVectors = 4;
constexpr int64_t kStrip = kStripVectors * kLanes;

// One step of a walk. Level 0 is the committed state's strip, and the others are copies.
struct Visit {
  int token, from, to;  // `to` is -1 if nothing reads the new state
};

struct Itinerary {
  int count = 0;
  Visit visits[kMaxTreeNodes];

  // The first child comes last and overwrites its parent's state. It is the likeliest, and so has the largest subtree.
  void descend(const int* parents, int nodes, int parent, int level) {
    const int first = std::find(parents, parents + nodes, parent) - parents;
    for (int node = nodes - 1; node >= first; --node) {
      if (parents[node] != parent) continue;
      const bool is_leaf = std::find(parents + node, parents + nodes, node) == parents + nodes;
      const int to = level + (node != first);
      visits[count++] = {node, level, is_leaf ? -1 : to};
      if (!is_leaf) descend(parents, nodes, node, to);
    }
  }

  static Itinerary of_tree(const Walk& walk, int64_t row, int nodes) {
    int parents[kMaxTreeNodes];
    for (int node = 0; node < nodes; ++node) {
      const uint64_t lineage = walk.lineage(row, node), above = lineage & ~(uint64_t(1) << node);
      parents[node] = !lineage ? -2 : above ? 63 - __builtin_clzll(above) : -1;
    }
    Itinerary made;
    made.descend(parents, nodes, -1, 0);
    return made;
  }

  static Itinerary of_chain(int tokens) {
    Itinerary made;
    for (; made.count < tokens; ++made.count) made.visits[made.count] = {made.count, 0, 0};
    return made;
  }
};

// One head's state, and up to kMaxTreeNodes of its tokens, in float32.
struct DeltaScratch {
  int64_t key_size, value_size, strips;
  float *state, *copies;  // [strips or levels][key size][kStrip]
  Matrix queries, keys, values, outs;
  float *decays, *betas, *overlaps;  // e^g, sigmoid(b) and q . k

  DeltaScratch(const DeltaArgs& args, Arena& arena)
      : key_size(args.key.shape[3]),
        value_size(args.value.shape[3]),
        strips(ceil_div(value_size, kStrip)),
        state(arena.take(strips * key_size * kStrip)),
        copies(arena.take(kMaxTreeNodes * key_size * kStrip)),
        queries{arena.take(kMaxTreeNodes * padded(key_size)), padded(key_size)},
        keys{arena.take(kMaxTreeNodes * padded(key_size)), padded(key_size)},
        values{arena.take(kMaxTreeNodes * strips * kStrip), strips * kStrip},
        outs{arena.take(kMaxTreeNodes * strips * kStrip), strips * kStrip},
        decays(arena.take(kMaxTreeNodes)),
        betas(arena.take(kMaxTreeNodes)),
        overlaps(arena.take(kMaxTreeNodes)) {}

  float* level(int number, int64_t strip) const {
    return (number ? copies + (number - 1) * key_size * kStrip : state + strip * key_size * kStrip);
  }

  template <bool stores>
  void exchange_state(const View& states, int64_t slot, int64_t head) const {
    for (int64_t k = 0; k < key_size; ++k)
      for (int64_t strip = 0; strip < strips; ++strip) {
        float *own = level(0, strip) + k * kStrip, *kept = states.at<float>(slot, head, k, strip * kStrip);
        const int64_t columns = std::min(kStrip, value_size - strip * kStrip);
        if (columns == kStrip) {
          UNROLL for (int v = 0; v < kStrip; v += kLanes)
              store((stores ? kept : own) + v, load((stores ? own : kept) + v));
        } else if (stores) {
          std::copy(own, own + columns, kept);
        } else {
          std::fill(std::copy(kept, kept + columns, own), own + kStrip, 0.f);
        }
      }
  }
};

static void load_unit_vector(DType dtype, const char* source, float* target, int64_t size, float divisor_squared) {
  widen(dtype, source, target, size);
  const float squares = row_sum(size, [&](int64_t i) { return load(target + i) * load(target + i); });
  const float scale = 1 / std::sqrt((squares + 1e-6f) * divisor_squared);
  for (int64_t i = 0; i < size; i += kLanes) store(target + i, load(target + i) * scale);
}

static void load_token(const DeltaArgs& args, const DeltaScratch& scratch, int token, int64_t row, int64_t node,
                       int64_t head) {
  const DType dtype = args.key.dtype;
  const int64_t key_head = head / (args.value.shape[2] / args.key.shape[2]), size = scratch.key_size;
  float *query = scratch.queries.at(token), *key = scratch.keys.at(token), *value = scratch.values.at(token);
  load_unit_vector(dtype, args.query.at(row, node, key_head), query, size, size);
  load_unit_vector(dtype, args.key.at(row, node, key_head), key, size, 1);
  std::fill(value + scratch.value_size, value + scratch.values.stride, 0.f);
  widen(dtype, args.value.at(row, node, head), value, scratch.value_size);
  const float a = scalar(dtype, args.a.at(row, node, head)) + scalar(args.dt_bias.dtype, args.dt_bias.at(head));
  const float softplus = std::max(a, 0.f) + std::log1p(std::exp(-std::abs(a)));
  scratch.decays[token] =
      flushed(splat(std::exp(-std::exp(scalar(args.a_log.dtype, args.a_log.at(head))) * softplus)))[0];
  scratch.betas[token] = 1 / (1 + std::exp(-scalar(dtype, args.b.at(row, node, head))));
  scratch.overlaps[token] = row_sum(size, [&](int64_t i) { return load(query + i) * load(key + i); });
}

// The output is e^g S^T q + (q . k) u, which needs only the old state. So a leaf never writes one.
static void take_step(const DeltaScratch& scratch, Visit visit, int64_t strip) {
  const float *query = scratch.queries.at(visit.token), *key = scratch.keys.at(visit.token);
  const float* from = scratch.level(visit.from, strip);
  const int64_t size = scratch.key_size;
  Vec by_key[kStripVectors] = {}, by_query[kStripVectors] = {}, update[kStripVectors];
  for (int64_t k = 0; k < size; ++k) UNROLL for (int v = 0; v < kStripVectors; ++v) {
      const Vec state = load(from + k * kStrip + v * kLanes);
      by_key[v] = fma(state, splat(key[k]), by_key[v]), by_query[v] = fma(state, splat(query[k]), by_query[v]);
    }
  const Vec decay = splat(scratch.decays[visit.token]);
  UNROLL for (int v = 0; v < kStripVectors; ++v) {
    const int64_t column = strip * kStrip + v * kLanes;
    update[v] = (load(scratch.values.at(visit.token, column)) - decay * by_key[v]) * scratch.betas[visit.token];
    store(scratch.outs.at(visit.token, column),
          fma(update[v], splat(scratch.overlaps[visit.token]), decay * by_query[v]));
  }
  if (visit.to < 0) return;
  float* to = scratch.level(visit.to, strip);
  for (int64_t k = 0; k < size; ++k) {
    const Vec item = splat(key[k]);
    UNROLL for (int v = 0; v < kStripVectors; ++v)
        store(to + k * kStrip + v * kLanes, fma(update[v], item, load(from + k * kStrip + v * kLanes) * decay));
  }
}

// Returns an error, if there is one.
static const char* walk_head(const DeltaArgs& args, const DeltaScratch& scratch, int64_t row, int64_t head) {
  const Walk& walk = args.walk;
  const int64_t nodes = args.key.shape[1], slot = walk.slot(row, args.states), steps = walk.steps(row, nodes);
  if (slot < 0) return "gated_delta: a slot lies outside the states";
  if (steps < 0) return "gated_delta: a count lies outside the path";
  if (steps == 0) return nullptr;
  scratch.exchange_state<false>(args.states, slot, head);
  for (int64_t first = 0; first < steps; first += kMaxTreeNodes) {
    const int tokens = std::min(kMaxTreeNodes, steps - first);
    for (int token = 0; token < tokens; ++token) {
      const int64_t node = walk.node(row, first + token, nodes);
      if (node < 0) return "gated_delta: a path leads outside the tree";
      load_token(args, scratch, token, row, node, head);
    }
    std::fill(scratch.outs.at(0), scratch.outs.at(tokens), 0.f);
    const Itinerary itinerary = walk.ancestors ? Itinerary::of_tree(walk, row, tokens) : Itinerary::of_chain(tokens);
    for (int64_t strip = 0; strip < scratch.strips; ++strip)
      for (int i = 0; i < itinerary.count; ++i) take_step(scratch, itinerary.visits[i], strip);
    for (int token = 0; args.out && token < tokens; ++token)
      narrow(args.out.dtype, scratch.outs.at(token), args.out.at(row, first + token, head), scratch.value_size);
  }
  if (!walk.ancestors) scratch.exchange_state<true>(args.states, slot, head);
  return nullptr;
}

static void run_gated_delta(const DeltaArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const DeltaScratch scratch(args, arena);
  const int64_t rows = args.value.shape[0];
  // By head, since rows commit paths of differing lengths.
  for (Claims jobs(team, rows * args.value.shape[2]); jobs.next();)
    if (const char* error = walk_head(args, scratch, *jobs % rows, *jobs / rows)) return team.fail(error);
}

static Task gated_delta(const DeltaArgs& args) { return task_with<DeltaScratch>(run_gated_delta, args); }

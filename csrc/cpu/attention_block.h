// A tile of queries against one block of keys, and how the results of blocks are merged.

constexpr int64_t kScoreStride = kBlockSlots + 16;  // an odd number of lines, so that rows use all cache sets
constexpr int kKeyStrip = 64, kValueStrip = 32;     // columns that are widened at a time, and then still lie in L1

// The softmax of some keys, not yet divided by its total.
struct PartialSoftmax {
  float* largest;  // [queries]: the score that the weights are relative to
  Matrix sums;     // [queries][padded head size + kLanes]: weighted values, then weights by position % kLanes

  void clear(int queries) const {
    std::fill(largest, largest + padded(queries), -std::numeric_limits<float>::max());
    std::fill(sums.at(0), sums.at(queries), 0.f);
  }

  // For a query that saw none of the later keys, this multiplies by one and adds zero.
  void merge(const PartialSoftmax& later, int queries) const {
    for (int first = 0; first < queries; first += kLanes) {
      const Vec own = load(largest + first), other = load(later.largest + first), top = larger(own, other);
      float kept[kLanes], taken[kLanes];
      store(largest + first, top), store(kept, exp(own - top)), store(taken, exp(other - top));
      for (int lane = 0; lane < std::min(kLanes, queries - first); ++lane) {
        float *row = sums.at(first + lane), *added = later.sums.at(first + lane);
        const Vec keep = splat(kept[lane]), take = splat(taken[lane]);
        for (int64_t i = 0, end = sums.stride; i < end; i += kLanes)
          store(row + i, fma(load(added + i), take, load(row + i) * keep));
      }
    }
  }
};

// What a stretch of keys leaves to be merged after the barrier. A job of -1 is none.
struct Handover {
  int64_t job = -1, blocks = 0;  // the job that began before the stretch, and how many of its blocks are done here
  int64_t begun = -1;            // the job that began in it, and goes on after it
};

// Any piece of a thread's share may start a stretch, so each has a handover and room for a whole job's partials.
struct AttentionScratch {
  static constexpr int64_t kMostPieces = 4, kMostFloats = 1 << 26;  // the room is seldom touched, but takes addresses
  int64_t size, width;                                              // of a head, as it is and padded
  int64_t rows;  // the most queries in a tile, padded to whole AMX tiles
  int64_t piece_floats, pieces;
  Handover* handover;
  char* zeros;      // one cache entry
  Matrix queries;   // [rows][width]
  Matrix scores;    // [rows][columns], which become the weights [rows][positions]
  float* entries;   // some keys [item][column], and later some values [column][item]
  char* narrowed;   // AMX's bf16 weights
  float* partials;  // the job's so far, the current block's, and then those that are handed over

  AttentionScratch(const AttentionArgs& args, Arena& arena)
      : size(args.query.shape[3]),
        width(padded(size)),
        rows(round_up(
            std::min<int64_t>(kQueryTile, args.query.shape[1] * (args.query.shape[2] / args.cache.keys.shape[1])), 16)),
        piece_floats((2 + ceil_div(args.cache.map.capacity(), kKeyBlock)) * partial_floats()),
        pieces(std::clamp<int64_t>(kMostFloats / piece_floats, 1, kMostPieces)),
        handover(arena.take<Handover>(pieces)),
        zeros(arena.take<char>(4 * size)),
        queries{arena.take(rows * width), width},
        scores{arena.take(rows * kScoreStride), kScoreStride},
        entries(arena.take(round_up(size, kStep) * kScoreStride)),
        narrowed(arena.take<char>(rows * kKeyBlock * 2)),
        partials(arena.take(pieces * piece_floats)) {}

  // This thread's scratch, with the handover and the partials of any of the team's pieces.
  AttentionScratch for_piece(int64_t piece, const Team& team) const {
    AttentionScratch result = *this;
    result.handover = team.counterpart(handover + piece % pieces, piece / pieces);
    result.partials = team.counterpart(partials + piece % pieces * piece_floats, piece / pieces);
    return result;
  }

  int64_t partial_floats() const { return rows * (1 + width + kLanes); }

  PartialSoftmax partial(int64_t index) const {
    float* memory = partials + index * partial_floats();
    return {memory, {memory + rows, width + kLanes}};
  }
};

// The two products of attention in float32, on vectors. attention_amx.h has the other kind.
struct VectorProducts {
  const AttentionArgs& args;
  const AttentionScratch& scratch;

  void load_query(int index, const char* source) const {
    float* query = scratch.queries.at(index);
    widen(args.query.dtype, source, query, scratch.size);
    for (int64_t i = 0; i < scratch.size; i += kLanes) store(query + i, load(query + i) * args.scale);
  }

  // Fills in the scaled scores, and fetches the values meanwhile.
  void score(const QueryTile& tile, const KeyBlock& block) const {
    const DType dtype = args.cache.keys.dtype;
    const Matrix keys{scratch.entries, kKeyStrip};
    for (int first = 0; first < block.count; first += kKeyStrip) {
      const int columns = std::min(kKeyStrip, block.count - first);
      for (int column = 0; column < columns; column += kLanes) {
        prefetch_entries(block.values + first + column, kLanes, scratch.size * item_size(dtype));
        turn_rows(dtype, block.keys + first + column, scratch.size, keys.at(0, column),
                  TurnedLayout::in_order(dtype, keys.stride));
      }
      multiply_small({scratch.queries, keys, scratch.scores.from(0, first), scratch.size, false}, tile.count,
                     ceil_div(columns, kLanes));
    }
  }

  // May start the sums with the block's first values, and then returns for how many columns all queries are done.
  std::optional<int64_t> sum_far_values(const QueryTile&, const KeyBlock&, const KeyBlock&, Matrix) const {
    return std::nullopt;
  }
};

// Turns scores by column into weights by position. From there on nothing shows whether a query stands in a tree.
static void weigh(const QueryTile& tile, const KeyBlock& block, const AttentionScratch& scratch,
                  const PartialSoftmax& out) {
  const int64_t places = padded(std::min<int64_t>(tile.sees.end - block.start, kKeyBlock));
  std::fill(out.largest, out.largest + padded(tile.count), 0.f);
  for (int i = 0; i < tile.count; ++i) {
    const Query& query = tile.queries[i];
    float* scores = scratch.scores.at(i);
    block.walk_path(tile, query, [&](int64_t place, int64_t column) { scores[place] = scores[column]; });
    std::fill(scores, scores + std::clamp<int64_t>(query.sees.begin - block.start, 0, places), -kInfinity);
    std::fill(scores + std::clamp<int64_t>(query.sees.end - block.start, 0, places), scores + places, -kInfinity);
    out.largest[i] = std::max(row_max(scores, places), -std::numeric_limits<float>::max());
  }
  for (int i = 0; i < tile.count; ++i) {
    float* scores = scratch.scores.at(i);
    const Vec largest = splat(out.largest[i]);
    Vec total{};
    for (int64_t place = 0; place < places; place += kLanes) {
      const Vec weights = exp(load(scores + place) - largest);
      store(scores + place, weights);
      total += weights;
    }
    store(out.sums.at(i, scratch.width), total);
  }
}

// Widens some columns' values into the entries, and fetches the same columns of the next block's keys.
template <DType dtype>
static void widen_values(const KeyBlock& block, Range columns, const KeyBlock& next, const AttentionScratch& scratch) {
  const int64_t size = scratch.size, width = scratch.width;
  float* values = scratch.entries;
  for (int64_t column = columns.begin; column < columns.end; ++column, values += width) {
    if (column < next.count) prefetch_entries(next.keys + column, 1, size * item_size(dtype));
    widen_as<dtype>(block.values[column], values, size, 0);
  }
}

// Values are summed in text order: those that all queries share by one product, and then each query's own path.
// A hidden key has weight zero, which adds an exact zero.
template <typename Products>
static void attend_block(const Products& products, const QueryTile& tile, const KeyBlock& block, const KeyBlock& next,
                         const PartialSoftmax& out) {
  const AttentionScratch& scratch = products.scratch;
  const DType dtype = products.args.cache.keys.dtype;
  products.score(tile, block);
  weigh(tile, block, scratch, out);

  const std::optional<int64_t> summed = products.sum_far_values(tile, block, next, out.sums);
  const int64_t first = summed.value_or(0),
                shared = std::clamp<int64_t>(tile.shared_end() - block.start, first, kKeyBlock);
  const auto widen_rest = dtype == DType::bf16  ? widen_values<DType::bf16>
                          : dtype == DType::f16 ? widen_values<DType::f16>
                                                : widen_values<DType::f32>;
  const Matrix values{scratch.entries, scratch.width};
  bool has_sums = bool(summed);
  for (int64_t begin = first; begin < shared || !has_sums; begin += kValueStrip, has_sums = true) {
    const int64_t end = std::min(begin + kValueStrip, shared);
    widen_rest(block, {begin, end}, next, scratch);
    multiply_small({scratch.scores.from(0, begin), values, out.sums, end - begin, has_sums}, tile.count,
                   scratch.width / kLanes);
  }
  widen_rest(block, {shared, block.count}, next, scratch);
  prefetch_entries(next.keys + block.count, next.count - block.count, scratch.size * item_size(dtype));
  for (int i = 0; i < tile.count; ++i)
    block.walk_path(tile, tile.queries[i], [&](int64_t place, int64_t column) {
      const Vec weight = splat(*scratch.scores.at(i, place));
      for (int64_t d = 0; d < values.stride; d += kLanes)
        store(out.sums.at(i, d), fma(weight, load(values.at(column - shared, d)), load(out.sums.at(i, d))));
    });
}

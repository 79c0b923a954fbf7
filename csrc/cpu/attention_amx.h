// The two products of bf16 attention on AMX tiles.
//
// Every score is a dot product by itself, so all keys go on tiles. A tile dot sums 32 values in an order of its own,
// so it takes only values that are *far*: more than a tree's depth before the query, and thus in the cached prefix
// whatever the tree. That depends on the query's position alone. The nearer values follow on vectors.

struct TileProducts {
  const AttentionArgs& args;
  const AttentionScratch& scratch;

  void load_query(int index, const char* source) const {
    std::memcpy(scratch.queries.at(index), source, 2 * scratch.size);
  }

  void score(const QueryTile& tile, const KeyBlock& block) const {
    const int64_t size = scratch.size;
    Vec* keys = reinterpret_cast<Vec*>(scratch.entries);
    for (int column = 0; column < block.count; column += 16) {
      prefetch_entries(block.values + column, 16, 2 * size);
      pair_rows(block.keys + column, size, keys + column / 16 * size / 2);
    }
    const char* queries = reinterpret_cast<const char*>(scratch.queries.data);
    multiply_tiles({queries, 4 * scratch.queries.stride, keys, size, scratch.scores}, tile.count, block.count);
    const Vec scale = splat(args.scale);
    for (int i = 0; i < tile.count; ++i)
      for (float *scores = scratch.scores.at(i), *end = scores + block.count; scores < end; scores += 16)
        store(scores, load(scores) * scale);
  }

  // How many of the block's positions are far from a query that sees those before `end`.
  static int64_t far_places(int64_t end, const KeyBlock& block) {
    return std::clamp<int64_t>(end - kMaxTreeNodes - block.start, 0, kKeyBlock) / kTileDepth * kTileDepth;
  }

  // The weights that it uses are rounded to bf16, as in flash attention, and left as zeros for the vectors.
  std::optional<int64_t> sum_far_values(const QueryTile& tile, const KeyBlock& block, const KeyBlock& next,
                                        Matrix sums) const {
    const int64_t size = scratch.size, most = far_places(tile.sees.end, block);
    if (most == 0) return std::nullopt;
    int64_t least = most;
    for (int i = 0; i < tile.count; ++i)
      if (tile.queries[i].sees.end) least = std::min(least, far_places(tile.queries[i].sees.end, block));
    for (int i = 0; i < tile.count; ++i) {
      const int64_t far = far_places(tile.queries[i].sees.end, block);
      char* narrowed = scratch.narrowed + 2 * i * kKeyBlock;
      narrow_as<DType::bf16>(scratch.scores.at(i), narrowed, far);
      std::fill(narrowed + 2 * far, narrowed + 2 * most, 0);
      if (far > least) std::fill(scratch.scores.at(i, least), scratch.scores.at(i, far), 0.f);
    }
    Vec* values = reinterpret_cast<Vec*>(scratch.entries);
    for (int64_t column = 0; column < most; column += 2) {
      if (column < std::min<int64_t>(least, next.count)) prefetch_entries(next.keys + column, 2, 2 * size);
      for (int64_t d = 0; d < size; d += 16) {
        const BitVec even = extend(load<HalfVec>(block.values[column] + 2 * d));
        const BitVec odd = extend(load<HalfVec>(block.values[column + 1] + 2 * d));
        values[(d / 16 * most + column) / 2] = (Vec)(even | odd << 16);
      }
    }
    multiply_tiles({scratch.narrowed, 2 * kKeyBlock, values, most, sums}, tile.count, size);
    return least;
  }
};

static void run_tree_attention_amx(const AttentionArgs& args, const Team& team) {
  const TilesInUse tiles;
  run_tree_attention<TileProducts>(args, team);
}

Task tree_attention_amx(const AttentionArgs& args) {
  const bool whole_tiles = args.query.dtype == DType::bf16 && args.query.shape[3] % kTileDepth == 0;
  return whole_tiles ? task_with<AttentionScratch>(run_tree_attention_amx, args) : tree_attention(args);
}

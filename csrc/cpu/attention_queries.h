// The queries that attend together, which keys each of them sees, and where those lie in the cache.

constexpr int kQueryTile = 96;
constexpr int kKeyBlock = 128;                          // positions of the text
constexpr int kBlockSlots = kKeyBlock + kMaxTreeNodes;  // a tree has several slots for one position

struct Query {
  int64_t node, head;
  Range sees;     // positions; none for padding
  uint64_t path;  // in a tree, the slots of its last positions, counted from the end of the prefix
};

// Queries of one row that share a KV head: node by node, all heads of the group.
struct QueryTile {
  int64_t row, kv_head, length;
  bool is_tree;
  Range sees;  // covers every query's positions
  int64_t slots_end;
  int count;
  Query queries[kQueryTile];

  // Takes the queries from the `first` on. Returns false if one falls outside the cache.
  bool load(const AttentionArgs& args, int64_t in_row, int64_t of_head, int64_t first) {
    const int64_t group = args.query.shape[2] / args.cache.keys.shape[1];
    row = in_row, kv_head = of_head, length = args.cache.lengths.index(row), is_tree = bool(args.cache.ancestors);
    sees = {INT32_MAX, 0}, slots_end = 0, count = std::min<int64_t>(kQueryTile, args.query.shape[1] * group - first);
    for (int i = 0; i < count; ++i) {
      const int64_t node = (first + i) / group;
      const Place place(args.cache, row, node);
      Query& query = queries[i] = {node, kv_head * group + (first + i) % group, {0, 0}, 0};
      if (place.is_padding) continue;
      if (!place.in_bounds || place.length != length) return false;
      query.sees = {args.window ? std::max<int64_t>(place.position - args.window + 1, 0) : 0, place.position + 1};
      query.path = place.ancestors;
      sees = {std::min(sees.begin, query.sees.begin), std::max(sees.end, query.sees.end)};
      slots_end = std::max(slots_end, place.slot + 1);
    }
    return true;
  }

  // Up to here, a position's slot is the same for all queries.
  int64_t shared_end() const { return is_tree ? length : sees.end; }
};

// The cache entries for one block of positions. Column c is slot `start + c`.
struct KeyBlock {
  int64_t start;
  int count;  // of columns; a tree's slots can lie past the block's last position
  const char *keys[kBlockSlots], *values[kBlockSlots];

  // Columns that no query needs point to `zeros`, up to a multiple of 32. Returns false if a page is missing.
  bool locate(const CacheArgs& cache, const QueryTile& tile, int64_t head, int64_t block, const char* zeros) {
    start = block * kKeyBlock;
    const int64_t end = start + kKeyBlock > tile.shared_end() ? tile.slots_end : start + kKeyBlock;
    const int unseen = std::max<int64_t>(tile.sees.begin - start, 0);
    count = end - start;
    for (int c = 0; c < unseen; ++c) keys[c] = values[c] = zeros;
    for (int c = unseen; c < count;) {
      const Location entry = cache.map.locate(tile.row, start + c);
      if (!entry) return false;
      const char* key = cache.keys.at(entry.page, head, entry.offset);
      const char* value = cache.values.at(entry.page, head, entry.offset);
      const int64_t in_page = std::min<int64_t>(cache.map.page_size - entry.offset, count - c);
      for (int64_t i = 0; i < in_page; ++i, ++c)
        keys[c] = key + i * cache.keys.stride[2], values[c] = value + i * cache.values.stride[2];
    }
    for (int c = count; c % 32; ++c) keys[c] = values[c] = zeros;
    return true;
  }

  // Calls visit(place in the block, column) for each tree node that the query sees in this block, in text order.
  template <typename Visit>
  INLINE void walk_path(const QueryTile& tile, const Query& query, Visit visit) const {
    int64_t position = tile.length;
    for (uint64_t rest = query.path; rest && position < start + kKeyBlock; rest &= rest - 1, ++position)
      if (position >= std::max(start, query.sees.begin))
        visit(position - start, tile.length + __builtin_ctzll(rest) - start);
  }
};

static INLINE void prefetch_entries(const char* const* entries, int64_t count, int64_t bytes) {
  for (int64_t i = 0; i < count; ++i)
    for (int64_t line = 0; line < bytes; line += 64) __builtin_prefetch(entries[i] + line);
}

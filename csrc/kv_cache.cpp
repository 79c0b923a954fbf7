#include "kv_cache.h"

#include <cstring>

namespace onlinespec {
namespace {

struct Move {
  int64_t length, count, sources[kMaxTreeNodes];

  // A path increases strictly, so moving its entries in order never overwrites one still to be moved.
  const char* read(const View& lengths, const View& path, const View& counts, int64_t row, int64_t capacity) {
    length = lengths.index(row);
    count = counts.index(row);
    if (length < 0 || length > capacity) return "commit: a length lies outside the cache";
    if (count < 0 || count > path.shape[1]) return "commit: a count lies outside the path";
    for (int64_t i = 0; i < count; ++i) {
      sources[i] = path.index(row, i);
      if (sources[i] <= (i ? sources[i - 1] : -1)) return "commit: a path must increase and hold no padding";
      if (sources[i] >= capacity - length) return "commit: a path leads outside the cache";
    }
    return nullptr;
  }
};

}  // namespace

Task tree_ancestors(View parents, View ancestors) {
  return {[=](const Team& team) {
    const Range rows = team.share(parents.shape[0]);
    for (int64_t row = rows.begin; row < rows.end; ++row) {
      uint64_t* masks = ancestors.at<uint64_t>(row);
      for (int64_t node = 0; node < parents.shape[1]; ++node) {
        const int64_t parent = parents.index(row, node);
        const uint64_t above = parent >= 0 && parent < node ? masks[parent] : 0;
        masks[node] = node == 0 || above ? above | uint64_t(1) << node : 0;
      }
    }
  }};
}

Task commit_path(View entries, View lengths, View path, View counts) {
  return {[=](const Team& team) {
    const int64_t batch = entries.shape[1], heads = entries.shape[2], capacity = entries.shape[3];
    const int64_t bytes = entries.shape[4] * item_size(entries.dtype);
    const Range strips = team.share(entries.shape[0] * heads);
    Move move;
    // All rows are checked before any is moved, so a refused call changes nothing.
    const char* error = nullptr;
    for (int64_t row = 0; row < batch && !error; ++row) error = move.read(lengths, path, counts, row, capacity);
    for (int64_t row = 0; row < batch && !error; ++row) {
      error = move.read(lengths, path, counts, row, capacity);
      for (int64_t strip = strips.begin; strip < strips.end && !error; ++strip)
        for (int64_t i = 0; i < move.count; ++i)
          if (move.sources[i] != i)
            std::memmove(entries.at(strip / heads, row, strip % heads, move.length + i),
                         entries.at(strip / heads, row, strip % heads, move.length + move.sources[i]), bytes);
    }
    team.barrier();
    if (error) return team.fail(error);
    if (team.rank == 0)
      for (int64_t row = 0; row < batch; ++row) *lengths.at<uint64_t>(row) += uint64_t(counts.index(row));
  }};
}

Task append_path(View verdict, View lengths, View ends, View text, View features, View node_features, View counts) {
  return {[=](const Team& team) {
    const int64_t nodes = verdict.shape[1] / 2 - 1;
    const Range rows = team.share(text.shape[0]);
    for (int64_t row = rows.begin; row < rows.end; ++row) {
      const int64_t length = lengths.index(row), end = ends.index(row), count = verdict.index(row, 0);
      if (count < 0 || count > nodes) return team.fail("append_path: a count lies outside the path");
      if (length < 0 || length >= text.shape[1] - count) return team.fail("append_path: the text is full");
      for (int64_t i = 0; i < count; ++i) {
        const int64_t node = verdict.index(row, 2 + i);
        if (node < 0 || node >= nodes) return team.fail("append_path: a path leads outside the tree");
        *text.at<int64_t>(row, length + 1 + i) = std::max<int64_t>(verdict.index(row, 2 + nodes + i), 0);
        if (features)
          std::memmove(features.at(row, length + i), node_features.at(row, node),
                       features.shape[2] * item_size(features.dtype));
      }
      *counts.at<int64_t>(row) = end > length ? std::min(count, end - length) : 0;
    }
  }};
}

}  // namespace onlinespec

#include "kv_cache.h"

#include <cstring>

namespace onlinespec {
namespace {

struct Move {
  int64_t count;
  Location sources[kMaxTreeNodes], targets[kMaxTreeNodes];

  // A path increases strictly, so moving its entries in order never overwrites one still to be moved.
  const char* read(const PageMap& map, const View& lengths, const View& path, const View& counts, int64_t row) {
    const int64_t length = lengths.index(row), steps = counts.index(row);
    if (length < 0 || length > map.capacity()) return "commit: a length lies outside the cache";
    if (steps < 0 || steps > path.shape[1]) return "commit: a count lies outside the path";
    count = 0;
    for (int64_t step = 0, previous = -1; step < steps; ++step) {
      const int64_t node = path.index(row, step);
      if (node <= previous) return "commit: a path must increase and hold no padding";
      if (node >= map.capacity() - length) return "commit: a path leads outside the cache";
      sources[count] = map.locate(row, length + node), targets[count] = map.locate(row, length + step);
      if (!sources[count] || !targets[count]) return "commit: a page lies outside the cache";
      count += node != step;
      previous = node;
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

Task commit_path(View entries, PageMap map, View lengths, View path, View counts) {
  return {[=](const Team& team) {
    const int64_t batch = lengths.shape[0], heads = entries.shape[2];
    const int64_t bytes = entries.shape[4] * item_size(entries.dtype);
    const Range strips = team.share(entries.shape[0] * heads);
    Move move;
    // All rows are checked before any is moved, so a refused call changes nothing.
    const char* error = nullptr;
    for (int64_t row = 0; row < batch && !error; ++row) error = move.read(map, lengths, path, counts, row);
    for (int64_t row = 0; row < batch && !error; ++row) {
      error = move.read(map, lengths, path, counts, row);
      for (int64_t strip = strips.begin; strip < strips.end && !error; ++strip)
        for (int64_t i = 0; i < move.count; ++i)
          std::memmove(entries.at(strip / heads, move.targets[i].page, strip % heads, move.targets[i].offset),
                       entries.at(strip / heads, move.sources[i].page, strip % heads, move.sources[i].offset), bytes);
    }
    team.barrier();
    if (error) return team.fail(error);
    if (team.rank == 0)
      for (int64_t row = 0; row < batch; ++row) *lengths.at<uint64_t>(row) += uint64_t(counts.index(row));
  }};
}

Task commit_history(View x, View history, Walk walk) {
  return {[=](const Team& team) {
    const int64_t nodes = x.shape[1], width = history.shape[1];
    const Range channels = team.share(x.shape[2]);
    for (int64_t row = 0; row < x.shape[0]; ++row) {
      const int64_t slot = walk.slot(row, history), steps = walk.steps(row, nodes);
      if (slot < 0) return team.fail("commit_history: a slot lies outside the history");
      if (steps < 0) return team.fail("commit_history: a count lies outside the path");
      for (int64_t place = 0; steps && place < width; ++place) {
        const int64_t step = place + steps - width, node = step < 0 ? 0 : walk.node(row, step, nodes);
        if (node < 0) return team.fail("commit_history: a path leads outside the tree");
        const char* source =
            step < 0 ? history.at(slot, place + steps, channels.begin) : x.at(row, node, channels.begin);
        std::memmove(history.at(slot, place, channels.begin), source,
                     (channels.end - channels.begin) * item_size(x.dtype));
      }
    }
  }};
}

Task append_path(View verdict, View lengths, View ends, PageMap map, View text, View features, View node_features,
                 View counts) {
  return {[=](const Team& team) {
    const int64_t nodes = verdict.shape[1] / 2 - 1;
    const Range rows = team.share(verdict.shape[0]);
    for (int64_t row = rows.begin; row < rows.end; ++row) {
      const int64_t length = lengths.index(row), end = ends.index(row), count = verdict.index(row, 0);
      if (count < 0 || count > nodes) return team.fail("append_path: a count lies outside the path");
      if (length < 0 || length >= map.capacity() - count) return team.fail("append_path: the text is full");
      for (int64_t i = 0; i < count; ++i) {
        const int64_t node = verdict.index(row, 2 + i);
        if (node < 0 || node >= nodes) return team.fail("append_path: a path leads outside the tree");
        const Location read = map.locate(row, length + i), next = map.locate(row, length + 1 + i);
        if (!read || !next) return team.fail("append_path: a page lies outside the text");
        *text.at<int64_t>(next.page, next.offset) = std::max<int64_t>(verdict.index(row, 2 + nodes + i), 0);
        if (features)
          std::memmove(features.at(read.page, read.offset), node_features.at(row, node),
                       features.shape[2] * item_size(features.dtype));
      }
      *counts.at<int64_t>(row) = end > length ? std::min(count, end - length) : 0;
    }
  }};
}

}  // namespace onlinespec

// Tree bookkeeping and rollback for the KV cache.
#pragma once

#include "page_map.h"
#include "program.h"
#include "walk.h"

namespace onlinespec {

// parents, ancestors: [batch, nodes]. Sets bit j of ancestors[i] when node j is i or lies above it.
// Node 0 is the root; any other node without an earlier, live parent is padding and gets 0.
Task tree_ancestors(View parents, View ancestors);

// entries: [planes, pages, heads, page size, head size]; lengths, counts: [batch]; path: [batch, nodes].
// Moves slot length + path[i] to length + i for i < count, then advances the length. Rejected slots
// are left to be overwritten, so the cost depends on the path alone.
Task commit_path(View entries, PageMap map, View lengths, View path, View counts);

// verdict: [batch, 2 + 2 nodes]; lengths, ends, counts: [batch]; text: [pages, page size]; optional features:
// [pages, page size, width] and node_features: [batch, nodes, width]. See append_path.py.
Task append_path(View verdict, View lengths, View ends, PageMap map, View text, View features, View node_features,
                 View counts);

// Appends the inputs x [batch, nodes, channels] that a walk visits to a convolution's history [slots, width, channels].
Task commit_history(View x, View history, Walk walk);

}  // namespace onlinespec

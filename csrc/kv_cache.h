// Tree bookkeeping and rollback for a preallocated KV cache.
#pragma once

#include "program.h"

namespace onlinespec {

// parents, ancestors: [batch, nodes]. Sets bit j of ancestors[i] when node j is i or lies above it.
// Node 0 is the root; any other node without an earlier, live parent is padding and gets 0.
Task tree_ancestors(View parents, View ancestors);

// entries: [planes, batch, heads, capacity, head size]; lengths, counts: [batch]; path: [batch, nodes].
// Moves slot length + path[i] to length + i for i < count, then advances the length. Rejected slots
// are left to be overwritten, so the cost depends on the path alone.
Task commit_path(View entries, View lengths, View path, View counts);

}  // namespace onlinespec

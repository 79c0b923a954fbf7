// Which nodes an operation of a recurrent layer visits, and whose state it uses. `recurrence.py` documents it.
#pragma once

#include "view.h"

namespace onlinespec {

// The methods return -1 for an index that is out of range.
struct Walk {
  View slots;         // [batch]
  View ancestors;     // optional [batch, nodes]
  View path, counts;  // optional [batch, nodes], [batch]

  static int64_t below(int64_t end, int64_t index) { return index >= 0 && index < end ? index : -1; }

  int64_t slot(int64_t row, const View& states) const { return below(states.shape[0], slots.index(row)); }
  int64_t steps(int64_t row, int64_t nodes) const { return path ? below(nodes + 1, counts.index(row)) : nodes; }
  int64_t node(int64_t row, int64_t step, int64_t nodes) const {
    return path ? below(nodes, path.index(row, step)) : step;
  }

  // The node and those above it, as bits. Bits past the node's own are dropped, and padding has none.
  uint64_t lineage(int64_t row, int64_t node) const {
    const uint64_t mask = ancestors.index(row, node), own = uint64_t(1) << node;
    return mask & own ? mask & (own | (own - 1)) : 0;
  }
};

}  // namespace onlinespec

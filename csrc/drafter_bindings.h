// What the bindings of the drafters on the host share.
#pragma once

#include "best_first.h"
#include "buffers.h"

namespace onlinespec {

inline TreeViews tree_views(Buffers& buffers, Array tokens, Array parents, Array probabilities, size_t texts) {
  const View tree = buffers.write("tokens", tokens, i64, {any, any});
  const Shape shape = {tree.shape[0], tree.shape[1]};
  require(tree.shape[0] >= int64_t(texts), "the tree has fewer rows than there are texts");
  return {tree, buffers.write("parents", parents, i64, shape),
          buffers.write("probabilities", probabilities, f32, shape)};
}

void bind_blend(py::module_& module);
void bind_search(py::module_& module);

}  // namespace onlinespec

// Grows a draft tree likeliest node first, so that any leading part of it is the best tree of that size.
#pragma once

#include <queue>

#include "view.h"

namespace onlinespec {

struct TreeViews {
  View tokens, parents, probabilities;  // [rows, nodes]
};

struct TreeNode {
  float probability;  // of its whole path
  int32_t token;
  int64_t parent, depth;
  bool operator<(const TreeNode& other) const { return probability < other.probability; }
};

// Fills one row. `expand(index, node, offer)` is called for the nodes in order, but only for those that could have a
// child in the tree. It calls `offer(token, probability given the node)` for each child.
template <typename Expand>
void grow_best_first(const TreeViews& tree, int64_t row, int32_t root, int64_t max_depth, Expand expand) {
  const int64_t nodes = tree.tokens.shape[1];
  std::priority_queue<TreeNode> frontier;
  frontier.push({1, root, -1, 0});
  for (int64_t index = 0; index < nodes; ++index) {
    const bool is_padding = frontier.empty();
    const TreeNode node = is_padding ? TreeNode{0, -1, -1, 0} : frontier.top();
    *tree.tokens.at<int64_t>(row, index) = node.token;
    *tree.parents.at<int64_t>(row, index) = node.parent;
    *tree.probabilities.at<float>(row, index) = node.probability;
    if (is_padding) continue;
    frontier.pop();
    if (node.depth >= max_depth || index + 1 == nodes) continue;
    expand(index, node, [&](int32_t token, float probability) {
      // A NaN fails the test too. It would break the queue's order.
      if (probability > 0) frontier.push({node.probability * std::min(probability, 1.f), token, index, node.depth + 1});
    });
  }
}

}  // namespace onlinespec

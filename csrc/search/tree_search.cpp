#include "tree_search.h"

#include <algorithm>
#include <cmath>
#include <stdexcept>

namespace onlinespec {
namespace {

constexpr float kDecay = 0.998f;  // per scored node

float best_of(const std::vector<Judge::Guess>& guesses) {
  float best = 0;
  for (const auto& each : guesses) best = std::max(best, each.probability);
  return best;
}

// One row of trees that nobody reads.
struct ScratchTree {
  int64_t tokens[kMaxTreeNodes], parents[kMaxTreeNodes];
  float probabilities[kMaxTreeNodes];

  TreeViews views(int64_t nodes) {
    const auto row = [&](auto* items, DType dtype) {
      return View{reinterpret_cast<char*>(items), dtype, 2, {1, nodes}, {0, sizeof *items}};
    };
    return {row(tokens, DType::i64), row(parents, DType::i64), row(probabilities, DType::f32)};
  }
};

}  // namespace

void TreeSearch::begin(const std::vector<Start>& starts, const Limits& limits) {
  if (limits.nodes < 1 || limits.nodes > kMaxTreeNodes) throw std::invalid_argument("a tree has 1 to 64 nodes");
  limits_ = limits;
  limits_.node_prices.resize(limits.nodes);
  rows_.clear();
  for (const Start& start : starts) {
    if (start.unread.empty()) throw std::invalid_argument("a tree needs a root");
    trees_[start.text] = {start, {{start.unread.back(), -1, 0, ngrams_.context(start.text)}}};
    rows_.push_back(start.text);
  }
}

int64_t TreeSearch::child(Tree& tree, int64_t parent, int32_t token) {
  for (const int64_t known : tree.nodes[parent].children)
    if (tree.nodes[known].token == token) return known;
  Node& above = tree.nodes[parent];
  above.children.push_back(tree.nodes.size());
  tree.nodes.push_back({token, parent, above.depth + 1, NgramIndex::pushed(above.context, token)});
  return tree.nodes.size() - 1;
}

// Guesses a node's children, from the n-grams alone if there is no `model`.
void TreeSearch::guess(Tree& tree, Node& node, const Likeliest* model) {
  const NoiseKey noise(tree.start.seed, tree.start.position + node.depth, NoiseKey::kTarget);
  const Draw draw{tree.start.temperature, noise};
  if (!node.has_guesses) ngrams_.predict(tree.start.text, node.context, node.ngrams);
  node.guesses = judge_.weigh(model, node.ngrams, node.depth, draw);
  node.has_guesses = true, node.is_scored = model;
  if (!model) node.best_unscored = best_of(node.guesses);
}

// Writes the best tree that is known so far. Returns the nodes in it that could have a child there.
std::vector<TreeSearch::Grown> TreeSearch::grow(Tree& tree, const TreeViews& out, int64_t row) {
  std::vector<Grown> grown;
  int64_t known[kMaxTreeNodes] = {0};  // by place in the grown tree
  grow_best_first(out, row, tree.nodes[0].token, limits_.depth, [&](int64_t place, const TreeNode& at, auto offer) {
    if (place) known[place] = child(tree, known[at.parent], at.token);
    Node& node = tree.nodes[known[place]];
    if (!node.has_guesses) guess(tree, node, size_t(at.depth) < tree.block.size() ? &tree.block[at.depth] : nullptr);
    for (const Judge::Guess& each : node.guesses) offer(each.token, each.probability);
    grown.push_back({known[place], at.probability});
  });
  return grown;
}

int64_t TreeSearch::columns_before_picks(const Tree& tree) const {
  if (!tree.slots) return tree.start.unread.size() - 1;
  return kind_ == StepKind::tree ? tree.slots : 0;
}

// Orders up to `most` unscored nodes by the tokens that scoring them would add for each column that it takes.
void TreeSearch::pick(Tree& tree, int64_t most) {
  ScratchTree scratch;
  const std::vector<Grown> grown = grow(tree, scratch.views(limits_.nodes), 0);
  // A new node must be worth its price at the end of what is worth verifying, or push the last node out of a full tree.
  int64_t end = 0;
  while (end + 1 < limits_.nodes && scratch.probabilities[end] > limits_.node_prices[end]) ++end;
  const float bar = std::max(limits_.node_prices[end], scratch.probabilities[end]);
  std::vector<float> gains(tree.nodes.size());
  std::vector<bool> is_read(tree.nodes.size());
  for (const auto& [index, reach] : grown) {
    const Node& node = tree.nodes[index];
    const float now = node.best_unscored, then = now + (1 - now) * removed_ / doubt_;
    gains[index] = std::max(reach * then - bar, 0.f) - std::max(reach * now - bar, 0.f);
    is_read[index] = node.is_scored;
  }
  tree.picks.clear(), tree.gains = {0};
  const auto take = [&](int64_t index) {
    tree.picks.push_back(index), tree.gains.push_back(tree.gains.back() + gains[index]);
    is_read[index] = true;
  };
  if (!tree.slots) take(0);
  while (int64_t(tree.picks.size()) < most) {
    std::vector<int64_t> best, path;  // a node and the unread ones above it
    float best_rate = 0;
    for (const Grown& candidate : grown) {
      const int64_t parent = tree.nodes[candidate.node].parent;
      if (is_read[candidate.node] || (kind_ == StepKind::children && !tree.nodes[parent].is_scored)) continue;
      float gain = 0;
      path.clear();
      for (int64_t index = candidate.node; !is_read[index]; index = tree.nodes[index].parent)
        path.push_back(index), gain += gains[index];
      if (gain > best_rate * path.size()) best_rate = gain / path.size(), best = path;
    }
    if (best.empty()) break;
    for (; !best.empty() && int64_t(tree.picks.size()) < most; best.pop_back()) take(best.back());
  }
}

int64_t TreeSearch::choose(const std::vector<int64_t>& widths, const std::vector<float>& prices) {
  if (widths.empty() || widths.size() != prices.size()) throw std::invalid_argument("each width needs a price");
  int64_t least = 0, useful = 0;  // the width that the roots need, and the one that holds every pick
  for (const int64_t text : rows_) {
    Tree& tree = trees_.at(text);
    const int64_t before = columns_before_picks(tree);
    pick(tree, std::min(widths.back() - before, kMaxTreeNodes - std::max(tree.slots, before)));
    if (!tree.slots) least = std::max(least, before + 1);
    useful = std::max<int64_t>(useful, before + tree.picks.size());
  }
  int64_t best = -1;
  float best_profit = least ? -INFINITY : 0;
  for (size_t i = 0; i < widths.size() && (i == 0 || widths[i - 1] < useful); ++i) {
    float profit = -prices[i];
    bool fits = widths[i] >= least;
    for (const int64_t text : rows_) {
      const Tree& tree = trees_.at(text);
      const int64_t room = widths[i] - columns_before_picks(tree);
      fits &= room >= 0;
      profit += tree.gains[std::clamp<int64_t>(room, 0, tree.picks.size())];
    }
    if (fits && profit > best_profit) best_profit = profit, best = i;
  }
  return best;
}

void TreeSearch::stage(const StepViews& step) {
  const int64_t width = step.tokens.shape[1];
  for (int64_t row = 0; row < step.tokens.shape[0]; ++row) {
    int64_t column = 0;
    const auto write = [&](int64_t token, uint64_t ancestors) {
      const auto last_slot = [](uint64_t slots) { return slots ? 63 - __builtin_clzll(slots) : kSpareSlot; };
      const int64_t slot = last_slot(ancestors);
      *step.tokens.at<int64_t>(row, column) = token, *step.ancestors.at<uint64_t>(row, column) = ancestors;
      *step.slots.at<int64_t>(row, column) = slot;
      *step.parent_slots.at<int64_t>(row, column++) = last_slot(ancestors & (ancestors ? ~(uint64_t(1) << slot) : 0));
    };
    if (size_t(row) < rows_.size()) {
      Tree& tree = trees_.at(rows_[row]);
      const int64_t before = columns_before_picks(tree);
      if (before + !tree.slots > width) throw std::invalid_argument("the step is too narrow");
      if (tree.slots) {
        tree.staged.resize(before);  // all that it has read, if it must read that again
        for (const int64_t index : tree.staged) write(tree.nodes[index].token, tree.nodes[index].ancestors);
      } else {
        tree.staged.assign(before, -1);
        while (tree.slots < before) write(tree.start.unread[tree.slots], (uint64_t(2) << tree.slots) - 1), ++tree.slots;
      }
      for (size_t i = 0; i < tree.picks.size() && column < width; ++i) {
        Node& node = tree.nodes[tree.picks[i]];
        const uint64_t own = uint64_t(1) << (node.slot = tree.slots++);
        write(node.token, node.ancestors = own | (node.depth ? tree.nodes[node.parent].ancestors : own - 1));
        tree.staged.push_back(tree.picks[i]);
      }
      tree.picks.clear(), tree.gains = {0};
    }
    while (column < width) write(0, 0);
  }
}

void TreeSearch::score(const View& likeliest, int64_t vocabulary) {
  const int64_t count = likeliest.shape[2] / 2;
  for (size_t row = 0; row < rows_.size(); ++row) {
    const auto read = [&](int64_t column) {
      const float* values = likeliest.at<float>(row, column);
      Likeliest model;
      for (int i = 0; i < Likeliest::kCount; ++i) {
        const bool is_token = i < count && values[i] >= 0 && values[i] < vocabulary;
        model.tokens[i] = is_token ? values[i] : 0, model.logprobs[i] = is_token ? values[count + i] : -INFINITY;
      }
      return model;
    };
    Tree& tree = trees_.at(rows_[row]);
    for (int64_t column = 0; column < likeliest.shape[1]; ++column) {
      if (kind_ == StepKind::block) tree.block.push_back(read(column));
      if (size_t(column) >= tree.staged.size() || tree.staged[column] < 0) continue;
      Node& node = tree.nodes[tree.staged[column]];
      if (node.is_scored) continue;
      const Likeliest model = read(column);
      guess(tree, node, &model);
      const float now = node.best_unscored;
      doubt_ = kDecay * doubt_ + 1 - now, removed_ = kDecay * removed_ + std::max(best_of(node.guesses) - now, 0.f);
    }
  }
}

void TreeSearch::propose(const TreeViews& trees) {
  if (trees.tokens.shape[1] > kMaxTreeNodes) throw std::invalid_argument("a tree has 1 to 64 nodes");
  for (size_t row = 0; row < rows_.size(); ++row) grow(trees_.at(rows_[row]), trees, row);
}

std::vector<int64_t> TreeSearch::finish(int64_t text, const std::vector<int64_t>& emitted, bool learns) {
  std::vector<int64_t> slots;
  const auto found = trees_.find(text);
  if (found == trees_.end()) return slots;
  Tree& tree = found->second;
  int64_t index = 0;
  for (const int64_t token : emitted) {
    Node& node = tree.nodes[index];
    if (!node.has_guesses)
      guess(tree, node, size_t(node.depth) < tree.block.size() ? &tree.block[node.depth] : nullptr);
    if (node.is_scored) slots.push_back(kind_ == StepKind::block ? node.depth : node.slot);
    if (learns) judge_.train(node.guesses, token);
    index = child(tree, index, token);
  }
  trees_.erase(found);
  return slots;
}

}  // namespace onlinespec

// Grows draft trees with a pretrained model and the n-grams together, a step of the model at a time.
//
// A node that the model has read is *scored*, and the judge guesses its children. Below any other node the n-grams
// guess alone. Before each step the tree is grown best first from what is known, and the step scores those of its
// nodes where that adds the most tokens. When that is less than the step would cost, the tree is done.
#pragma once

#include <unordered_map>

#include "judge.h"

namespace onlinespec {

// What one step of the model can score.
enum class StepKind {
  children,  // nodes whose parents are scored, since it reads their states
  paths,     // any nodes, together with the unscored ones above them
  tree,      // the same, but every step must read all scored nodes again
  block,     // every depth at once, whatever the tokens above
};

// A step's inputs, each [rows, width]. Slots count from the first token that the model has yet to cache.
struct StepViews {
  View tokens, ancestors;    // as the kernels take them; 0 is padding
  View slots, parent_slots;  // kSpareSlot for padding, and for the parent of the first
};

class TreeSearch {
 public:
  static constexpr int64_t kSpareSlot = kMaxTreeNodes;

  struct Start {
    int64_t text;                 // its number in the n-gram index
    std::vector<int32_t> unread;  // the tokens that the model has yet to read, of which the root is the last
    float temperature;
    uint64_t seed, position;  // of the root
  };

  struct Limits {
    int64_t nodes, depth;
    std::vector<float> node_prices;  // by place: the tokens that a node must add to be worth verifying; else 0
  };

  TreeSearch(const NgramIndex& ngrams, Judge& judge, StepKind kind) : ngrams_(ngrams), judge_(judge), kind_(kind) {}

  size_t rows() const { return rows_.size(); }

  // Starts a round, with a tree for each row.
  void begin(const std::vector<Start>& starts, const Limits& limits);

  // Returns the index of the width at which the next step gains the most over its price, or -1 if none gains.
  // Prices are in tokens, for all rows together. The first step is always taken.
  int64_t choose(const std::vector<int64_t>& widths, const std::vector<float>& prices);

  // Writes the inputs of the chosen step, and then takes its results: float32 [rows, width, tokens and logprobs].
  void stage(const StepViews& step);
  void score(const View& likeliest, int64_t vocabulary);

  void propose(const TreeViews& trees);

  // Ends a text's round. Returns the slots of the scored nodes after which its new tokens came, from the root on.
  std::vector<int64_t> finish(int64_t text, const std::vector<int64_t>& emitted, bool learns);
  void drop(int64_t text) { trees_.erase(text); }

 private:
  struct Node {
    int32_t token;
    int64_t parent, depth;
    NgramIndex::Context context;
    std::vector<NgramIndex::Candidate> ngrams = {};
    std::vector<Judge::Guess> guesses = {};
    std::vector<int64_t> children = {};  // those that have been in a tree
    float best_unscored = 0;             // the probability of its likeliest child, as long as only the n-grams guess
    bool has_guesses = false, is_scored = false;
    int64_t slot = -1;
    uint64_t ancestors = 0;
  };

  struct Tree {
    Start start;
    std::vector<Node> nodes;
    std::vector<Likeliest> block = {};  // by depth
    int64_t slots = 0;                  // in use
    std::vector<int64_t> picks = {};    // the nodes that the next step would score, parents first
    std::vector<float> gains = {};      // the tokens that each leading part of them would add
    std::vector<int64_t> staged = {};   // the node in each column of the step, or -1 for a token before the root
  };

  // A node of a grown tree, by its index in `Tree::nodes`.
  struct Grown {
    int64_t node;
    float reach;
  };

  std::vector<Grown> grow(Tree& tree, const TreeViews& out, int64_t row);
  int64_t child(Tree& tree, int64_t parent, int32_t token);
  void guess(Tree& tree, Node& node, const Likeliest* model);
  void pick(Tree& tree, int64_t most);
  int64_t columns_before_picks(const Tree& tree) const;

  const NgramIndex& ngrams_;
  Judge& judge_;
  const StepKind kind_;
  Limits limits_ = {1, 1, {}};
  std::vector<int64_t> rows_;  // their texts
  std::unordered_map<int64_t, Tree> trees_;
  // Decayed sums over scored nodes: the doubt that the n-grams' best guess left, and how much of it scoring removed.
  float doubt_ = 4, removed_ = 3;
};

}  // namespace onlinespec

// Drafts trees from counts: what followed each context in earlier requests, and earlier in this one.
// A log-linear model, trained on every verified position, turns those counts into probabilities.
#pragma once

#include <array>
#include <unordered_map>

#include "best_first.h"
#include "ngram_table.h"

namespace onlinespec {

// Returns how many of the edges lie below the value.
template <size_t size>
int bin(const float (&edges)[size], float value) {
  int index = 0;
  for (const float edge : edges) index += value > edge;
  return index;
}

class NgramIndex {
  static constexpr int kOrders = 7, kLongest = 12, kSources = 2 * kOrders, kFeatures = kSources + 2;
  static constexpr int kOrderLengths[kOrders] = {1, 2, 3, 4, 6, 8, kLongest};

 public:
  using Context = std::array<int32_t, kLongest>;  // latest token first, -1 before the text

  struct Candidate {
    int32_t token;
    float probability, logit;  // the logit is against "no listed token"
    int orders[2];             // of the longest context that it has followed, in all requests and in this text; 0 to 7
    std::array<int16_t, kFeatures> features;
  };

  NgramIndex(int64_t vocabulary, int64_t entries);

  // Starts a text under a number of the caller's choice, replacing any that had it. Each counts as one request.
  void open(int64_t text, const std::vector<int64_t>& prompt);
  void close(int64_t text) { texts_.erase(text); }

  // Fills a row of [rows, nodes] arrays with each text's likeliest continuations, likeliest first.
  void propose(const std::vector<int64_t>& texts, const TreeViews& tree, int64_t max_depth) const;

  // The same for one node at a time.
  const Context& context(int64_t text) const { return texts_.at(text).ahead; }
  static Context pushed(const Context& context, int32_t token);
  void predict(int64_t text, const Context& context, std::vector<Candidate>& candidates) const;

  // Counts the target's [nodes, k] top tokens at each node of a text's verified tree; -1 marks a node unscored.
  void learn(int64_t text, const View& tokens, const View& parents, const View& top_ids, const View& top_probs,
             const std::vector<int64_t>& path, const std::vector<int64_t>& emitted);

  // Drafts go on from after these tokens, though `learn` and `extend` have yet to hear of them.
  void advance(int64_t text, const std::vector<int64_t>& emitted);

  // Appends the tokens that a round emitted.
  void extend(int64_t text, const std::vector<int64_t>& emitted);

  // Everything that outlives a request. `load` refuses bytes that `dump` cannot have written.
  std::vector<char> dump();
  void load(const char* bytes, size_t size);

 private:
  using Hashes = std::array<uint64_t, kOrders>;

  struct Text {
    Context context, ahead;  // as far as it has been counted, and as far as it has advanced
    int64_t uncounted;       // the tokens between the two
    uint64_t salt;           // keeps its own counts apart from those of other texts
  };

  static Hashes hashes(const Context& context, uint64_t salt);
  int32_t checked(int64_t token) const;
  void train(const std::vector<Candidate>& candidates, int32_t token);

  int64_t vocabulary_;
  uint32_t requests_ = 0;
  NgramTable shared_, local_;  // all requests; each text alone
  std::vector<float> weights_, squared_gradients_;
  std::unordered_map<int64_t, Text> texts_;
};

}  // namespace onlinespec

// Drafts trees from counts: what followed each context in earlier requests, and earlier in this one.
// A log-linear model, trained on every verified position, turns those counts into probabilities.
#pragma once

#include <array>

#include "ngram_table.h"
#include "view.h"

namespace onlinespec {

class NgramIndex {
 public:
  NgramIndex(int64_t vocabulary, int64_t entries);

  // Starts a request with one prompt per row.
  void begin(const std::vector<std::vector<int64_t>>& prompts);

  // Fills [rows, nodes] arrays with each row's likeliest continuations, likeliest first.
  void propose(const View& tokens, const View& parents, const View& probabilities, int64_t max_depth) const;

  // Counts the target's [nodes, k] top tokens at each node of a row's verified tree; -1 marks a node unscored.
  void learn(int64_t row, const View& tokens, const View& parents, const View& top_ids, const View& top_probs,
             const std::vector<int64_t>& path, const std::vector<int64_t>& emitted);

  // Appends the tokens that a round emitted to a row's text.
  void extend(int64_t row, const std::vector<int64_t>& emitted);

  int64_t rows() const { return texts_.size(); }

  // Everything that outlives a request. `load` refuses bytes that `dump` cannot have written.
  std::vector<char> dump();
  void load(const char* bytes, size_t size);

 private:
  static constexpr int kOrders = 7, kLongest = 12, kSources = 2 * kOrders, kFeatures = kSources + 2;
  static constexpr int kOrderLengths[kOrders] = {1, 2, 3, 4, 6, 8, kLongest};
  using Context = std::array<int32_t, kLongest>;  // latest token first, -1 before the text
  using Hashes = std::array<uint64_t, kOrders>;

  struct Candidate {
    int32_t token;
    float probability;
    std::array<int16_t, kFeatures> features;
  };

  static Context pushed(const Context& context, int32_t token);
  static Hashes hashes(const Context& context, uint64_t salt);
  int32_t checked(int64_t token) const;
  uint64_t salt(int64_t row) const { return (uint64_t(requests_) << 20) + row + 1; }
  void predict(int64_t row, const Context& context, std::vector<Candidate>& candidates) const;
  void train(const std::vector<Candidate>& candidates, int32_t token);

  int64_t vocabulary_;
  uint32_t requests_ = 0;
  NgramTable shared_, local_;  // all requests; the current one, salted by row
  std::vector<float> weights_, squared_gradients_;
  std::vector<Context> texts_;
};

}  // namespace onlinespec

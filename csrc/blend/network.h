// The blend drafter's network, for one node at a time. Its PyTorch twin in blend_network.py explains it, and trains it.
#pragma once

#include "evidence.h"

namespace onlinespec {

// The learner writes these while they are read. A half-written set costs a draft at worst.
struct NetworkViews {
  View tokens;          // bf16 [vocabulary, kEmbeddingSize]
  View embed;           // bf16 [width, kEmbeddingSize]
  View expand;          // bf16 [2 * inner, width]
  View contract;        // bf16 [width, inner]
  View query;           // bf16 [kEmbeddingSize + kUnits, width]
  View judge;           // fp32 [2 * kClues + 1, kUnits]: for a candidate's clues, for their maxima, and a bias
  View verdicts;        // fp32 [4, kUnits]: for a candidate and for "any other token", without and with the state
  View frequent;        // [count]: tokens that are scored even if no source lists them
  View frequent_rows;   // bf16 [count, kEmbeddingSize]
  View frequent_prior;  // fp32 [count]
};

class Network {
 public:
  Network(const NetworkViews& views, const cpu::Kernels& kernels);

  int64_t width() const { return views_.embed.shape[0]; }
  int64_t vocabulary() const { return views_.tokens.shape[0]; }

  // Moves a state [width] on by one token.
  void advance(float* state, int32_t token);

  // The probabilities of the candidates, in their order. Without a state they come from the clues alone. With one,
  // likely frequent tokens follow them.
  void score(const Candidates& candidates, const float* state, std::vector<Weighted>& children);

 private:
  using Rows = std::vector<const BFloat16*>;
  void multiply(const Rows& matrix, const float* x, int64_t size, float* out) const;
  const float* normalised(const float* state);

  NetworkViews views_;
  const cpu::Kernels& kernels_;
  Rows embed_, expand_, contract_, query_, frequent_;
  std::vector<float> normalised_, inner_, change_, logits_;
};

}  // namespace onlinespec

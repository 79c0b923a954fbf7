// The tokens that might follow a tree node, each with what every source says for it.
#pragma once

#include "../ngram_index.h"
#include "candidate.h"
#include "neighbours.h"

namespace onlinespec {

constexpr int kLikelyTokens = 64;

// What the target said of one sequence's tree. A node's first top token is -1 if it was not scored.
struct Verified {
  View tokens, parents;        // [nodes]
  View top_ids, top_logprobs;  // [nodes, k]
};

struct Weighted {
  int32_t token;
  float weight;
};

// The target's likeliest tokens at one node, likeliest first.
class Outlook {
 public:
  Outlook() = default;
  Outlook(const Verified& tree, int64_t node, float shift);  // `shift` is added to each log-probability

  int size() const { return size_; }
  int32_t token(int rank) const { return tokens_[rank]; }
  int rank(int32_t token) const;                             // `size()` if it is not listed
  float logprob(int rank) const { return logprobs_[rank]; }  // at `size()`, a guess for any token that is not listed

 private:
  int size_ = 0;
  std::array<int32_t, kLikelyTokens> tokens_ = {};
  std::array<float, kLikelyTokens + 1> logprobs_ = {};
};

// What is known at a token from which a tree might grow.
struct Root {
  std::vector<Weighted> after_siblings;  // the target's guesses after drafts that lost to this token; heaviest first
  Outlook in_its_place;
  std::vector<Outlook> siblings;
  int32_t token = -1;
  float probability = 1, temperature = 0;
  std::vector<Neighbour> neighbours;

  // For the token that the target chose after `node`.
  void read_rivals(const Verified& tree, int64_t node, int32_t chosen);
};

// A node below a root.
struct Place {
  NgramIndex::Context context;
  int64_t depth = 0;
  uint32_t agreeing = ~0u;  // a bit for each neighbour whose text went the same way

  Place child(const Root& root, int32_t token) const;
};

// The n-grams' likeliest token comes first. No token lies outside the vocabulary.
Candidates gather(const std::vector<NgramIndex::Candidate>& counted, const Root& root, const Place& place,
                  int64_t vocabulary);

}  // namespace onlinespec

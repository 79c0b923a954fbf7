// What drafting and training must agree on: a candidate with its clues, and the network's fixed sizes.
#pragma once

#include <array>
#include <cstdint>

namespace onlinespec {

constexpr int kUnits = 32;  // of the judge, which weighs a candidate's clues
constexpr int kEmbeddingSize = 128;

// Each clue lies in [-1, 1], and is kept in a byte both for drafting and for training.
// clang-format off
enum Clue {
  kOdds,  // the n-grams' log-odds against "no listed token", over kOddsRange
  kListed, kProbability, kSharedOrder, kLocalOrder,
  kProposed, kShare, kShareOfAll, kVotes, kSimilarity, kOwnSimilarity,  // from the neighbours that agree so far
  kAfterSibling, kSiblingShare, kSiblingWeight,
  // A token that the target found likely in the root's place, or after a sibling, often comes a little later.
  kEchoed, kEcho, kEchoLead, kSiblingEcho, kSiblingEchoLead,
  kIsRoot, kIsDeep, kTemperature, kRootProbability, kAgreeing,  // alike for all candidates of a node
  kClues
};
// clang-format on
constexpr float kClueUnit = 127, kOddsRange = 12;
constexpr int kCandidates = 20;

struct Candidate {
  int32_t token = -1;  // -1: an empty place, as are all after it
  std::array<int8_t, kClues> clues = {};
};
using Candidates = std::array<Candidate, kCandidates>;

}  // namespace onlinespec

#include "evidence.h"

#include <cmath>

namespace onlinespec {
namespace {

// Each source in turn may fill the list up to here.
constexpr int kUpToCounted = 10, kUpToNeighbours = 16, kUpToSiblings = 19;
constexpr float kUnlistedOdds = -3, kSharpness = 12;
constexpr int kTopAfterSibling = 8;
constexpr float kLeastLogprob = -40, kEchoRange = 16, kLeadRange = 8;

void add_weight(std::vector<Weighted>& list, int32_t token, float weight) {
  const auto found = std::find_if(list.begin(), list.end(), [&](const Weighted& each) { return each.token == token; });
  if (found == list.end()) return list.push_back({token, weight});
  found->weight += weight;
}

class Sheet {
 public:
  using Row = std::array<float, kClues>;

  explicit Sheet(int64_t vocabulary) : vocabulary_(vocabulary) {}

  // The token's clues. If it is new and the list has reached `limit`, what is written there is dropped.
  Row& of(int32_t token, int limit) {
    const int index = std::find(tokens_, tokens_ + count_, token) - tokens_;
    if (index < count_) return rows_[index];
    if (count_ >= limit || token < 0 || token >= vocabulary_) return dropped_;
    tokens_[count_] = token;
    rows_[count_] = shared;
    return rows_[count_++];
  }

  // Fills in a clue from each token's log-probability, and the next clue from how far that lies below the best one's.
  template <typename Logprob>
  void add_echo(Clue clue, Logprob logprob_of) {
    float logprobs[kCandidates], best = kLeastLogprob;
    for (int index = 0; index < count_; ++index)
      best = std::max(best, logprobs[index] = logprob_of(tokens_[index], rows_[index]));
    for (int index = 0; index < count_; ++index) {
      rows_[index][clue] = 1 + logprobs[index] / kEchoRange;
      rows_[index][clue + 1] = 1 + (logprobs[index] - best) / kLeadRange;
    }
  }

  bool is_full() const { return count_ == kCandidates; }

  Candidates rounded() const {
    Candidates candidates;
    for (int index = 0; index < count_; ++index) {
      candidates[index].token = tokens_[index];
      int32_t steps[kClues];  // narrowed apart, so that this loop vectorises
      for (int clue = 0; clue < kClues; ++clue) {
        const float value = rows_[index][clue] * kClueUnit + 128.5f;
        const float capped = value < 128.5f + kClueUnit ? value : 128.5f + kClueUnit;  // a NaN becomes 1
        steps[clue] = int32_t(capped > 128.5f - kClueUnit ? capped : 128.5f - kClueUnit) - 128;
      }
      std::copy_n(steps, kClues, candidates[index].clues.begin());
    }
    return candidates;
  }

  Row shared = {};  // what a new row starts from

 private:
  int64_t vocabulary_;
  int count_ = 0;
  int32_t tokens_[kCandidates];
  Row rows_[kCandidates], dropped_ = {};
};

void add_rivals(Sheet& sheet, const Root& root) {
  float total = 0;
  for (const Weighted& each : root.after_siblings) total += each.weight;
  for (const Weighted& each : root.after_siblings) {
    if (!(each.weight > 0)) continue;
    Sheet::Row& row = sheet.of(each.token, kUpToSiblings);
    row[kAfterSibling] = 1, row[kSiblingShare] = each.weight / total;
    row[kSiblingWeight] = std::max(1 + std::log(each.weight) / 8, 0.f);
  }
  for (int rank = 0; rank < root.in_its_place.size() && !sheet.is_full(); ++rank)
    if (const int32_t token = root.in_its_place.token(rank); token != root.token) sheet.of(token, kCandidates);
}

void add_echoes(Sheet& sheet, const Root& root) {
  if (const Outlook& outlook = root.in_its_place; outlook.size())
    sheet.add_echo(kEcho, [&](int32_t token, Sheet::Row& row) {
      // The root itself was likely in its own place, which says nothing of whether it comes again.
      const int rank = token == root.token ? outlook.size() : outlook.rank(token);
      row[kEchoed] = rank < outlook.size();
      return outlook.logprob(rank);
    });
  if (!root.siblings.empty())
    sheet.add_echo(kSiblingEcho, [&](int32_t token, Sheet::Row&) {
      float best = kLeastLogprob;
      for (const Outlook& each : root.siblings) best = std::max(best, each.logprob(each.rank(token)));
      return best;
    });
}

}  // namespace

Outlook::Outlook(const Verified& tree, int64_t node, float shift)
    : size_(std::min<int64_t>(tree.top_ids.shape[1], kLikelyTokens)) {
  tokens_.fill(-1);
  for (int rank = 0; rank < size_; ++rank) {
    const float logprob = *tree.top_logprobs.at<float>(node, rank);
    tokens_[rank] = tree.top_ids.index(node, rank);
    logprobs_[rank] = shift + (logprob <= 0 ? std::max(logprob, kLeastLogprob) : kLeastLogprob);  // also if it is NaN
  }
  logprobs_[size_] = logprobs_[size_ - 1] - 1;
}

int Outlook::rank(int32_t token) const {
  int found = 0;  // a token is listed once, and this form vectorises on any processor
  for (int i = 0; i < kLikelyTokens; ++i) found |= -(tokens_[i] == token) & (i + 1);
  return found ? std::min(found - 1, size_) : size_;
}

void Root::read_rivals(const Verified& tree, int64_t node, int32_t chosen) {
  token = chosen, in_its_place = {tree, node, 0};
  probability = std::exp(in_its_place.logprob(in_its_place.rank(chosen)));
  for (int64_t sibling = node + 1; sibling < tree.tokens.shape[0]; ++sibling) {
    const int64_t lost = tree.tokens.index(sibling);
    if (tree.parents.index(sibling) != node || lost == chosen || tree.top_ids.index(sibling, 0) < 0) continue;
    // A sibling counts as the square root of its probability.
    const Outlook& after = siblings.emplace_back(tree, sibling, in_its_place.logprob(in_its_place.rank(lost)) / 2);
    for (int rank = 0; rank < std::min(after.size(), kTopAfterSibling); ++rank)
      add_weight(after_siblings, after.token(rank), std::exp(after.logprob(rank)));
  }
  std::stable_sort(after_siblings.begin(), after_siblings.end(), [](auto& a, auto& b) { return a.weight > b.weight; });
}

Place Place::child(const Root& root, int32_t token) const {
  Place next{NgramIndex::pushed(context, token), depth + 1, 0};
  for (size_t i = 0; i < root.neighbours.size() && depth < kFollowing; ++i)
    next.agreeing |= agreeing & uint32_t(root.neighbours[i].next[depth] == token) << i;
  return next;
}

Candidates gather(const std::vector<NgramIndex::Candidate>& counted, const Root& root, const Place& place,
                  int64_t vocabulary) {
  float weights[kNeighbours], all = 0, agreeing = 0;
  for (size_t i = 0; i < root.neighbours.size(); ++i) {
    all += weights[i] = std::exp(kSharpness * (root.neighbours[i].similarity - 1));
    if (place.depth >= kFollowing || !(place.agreeing >> i & 1) || root.neighbours[i].next[place.depth] < 0)
      weights[i] = 0;
    agreeing += weights[i];
  }

  Sheet sheet(vocabulary);
  sheet.shared[kOdds] = kUnlistedOdds / kOddsRange;
  sheet.shared[kIsRoot] = place.depth == 0;
  sheet.shared[kIsDeep] = place.depth > 1;
  sheet.shared[kTemperature] = root.temperature / 2;
  sheet.shared[kRootProbability] = root.probability;
  sheet.shared[kAgreeing] = agreeing > 0 ? agreeing / all : 0;

  std::vector<const NgramIndex::Candidate*> likeliest;
  likeliest.reserve(counted.size());
  for (const auto& each : counted) likeliest.push_back(&each);
  const auto is_likelier = [](auto a, auto b) { return a->probability > b->probability; };
  for (auto next = likeliest.begin(); next != likeliest.end(); ++next)  // a stable sort that allocates nothing
    std::rotate(std::upper_bound(likeliest.begin(), next, *next, is_likelier), next, next + 1);
  likeliest.resize(std::min<size_t>(likeliest.size(), kUpToCounted));
  for (const auto* each : likeliest) {
    Sheet::Row& row = sheet.of(each->token, kUpToCounted);
    row[kOdds] = each->logit / kOddsRange, row[kListed] = 1, row[kProbability] = each->probability;
    row[kSharedOrder] = each->orders[0] / 7.f, row[kLocalOrder] = each->orders[1] / 7.f;
  }

  for (size_t i = 0; i < root.neighbours.size(); ++i) {
    if (weights[i] == 0) continue;
    const Neighbour& neighbour = root.neighbours[i];
    Sheet::Row& row = sheet.of(neighbour.next[place.depth], kUpToNeighbours);
    row[kProposed] = 1, row[kShare] += weights[i] / agreeing, row[kShareOfAll] += weights[i] / all;
    row[kVotes] += 1.f / kNeighbours;
    row[kSimilarity] = std::max(row[kSimilarity], neighbour.similarity);
    if (neighbour.is_own) row[kOwnSimilarity] = std::max(row[kOwnSimilarity], neighbour.similarity);
  }
  if (place.depth == 0) add_rivals(sheet, root);
  add_echoes(sheet, root);
  return sheet.rounded();
}

}  // namespace onlinespec

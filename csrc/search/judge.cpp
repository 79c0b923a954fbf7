#include "judge.h"

#include <algorithm>
#include <cmath>
#include <stdexcept>

namespace onlinespec {
namespace {

constexpr float kRate = 0.08f, kFirstSquare = 1, kMostSquare = 400;
constexpr float kLeastRest = 1e-4f;     // the probability that is left for tokens which the model has not listed
constexpr float kUnlistedShare = 0.1f;  // of that, or of its last listed token's, for an n-gram's candidate
constexpr float kMeanNoise = 0.5772f;
constexpr float kLogitUnit = 3, kMostLogit = 9;
constexpr float kNgramTrust = 0.7f;  // the n-grams' logits are too bold on a branch that has yet to be verified

// Four features pair a candidate's rank with one other thing, and one pairs its two probabilities. The last is a logit,
// whose weight sharpens the guesses.
constexpr float kOwnEdges[] = {0.02f, 0.06f, 0.15f, 0.3f, 0.45f, 0.6f, 0.75f, 0.88f, 0.96f};
constexpr float kNgramEdges[] = {0, 0.04f, 0.12f, 0.25f, 0.45f, 0.65f, 0.82f, 0.93f, 0.98f};
constexpr int kBins = 10, kRanks = 4;  // the ranks are first, second, later, and not listed by the model
constexpr int kTable = kRanks * kBins, kPairs = 4 * kTable, kLogit = kPairs + kBins * kBins, kSetSize = kLogit + 1;
constexpr int kWeights = 4 * kSetSize;  // a set each with and without the model, for greedy and for sampled requests

struct Candidate {
  int32_t token;
  float logit, by_ngrams;  // the logit is against "any other token"
  bool is_listed;
  int order = 0;  // of the longest context that it has followed; see NgramIndex::Candidate
};

int order_of(const NgramIndex::Candidate& ngram) { return std::max(ngram.orders[0], ngram.orders[1]); }

float gumbel(const NoiseKey& key, uint32_t token) {
  key.hash(token);
  return -std::log(-std::log1p(-std::min((float(token >> 1) + 0.5f) * 0x1p-31f, 0x1.fffffep-1f)));
}

std::vector<Candidate> candidates_of(const Likeliest& model, const std::vector<NgramIndex::Candidate>& ngrams,
                                     const Draw& draw) {
  std::vector<Candidate> candidates;
  float rest = 1, least = 1;
  for (int i = 0; i < Likeliest::kCount; ++i) {
    if (!std::isfinite(model.logprobs[i])) continue;
    candidates.push_back({model.tokens[i], model.logprobs[i], 0, true});
    rest -= least = std::exp(model.logprobs[i]);
  }
  rest = std::max(rest, kLeastRest);
  const float unlisted = std::log(kUnlistedShare * std::clamp(least, kLeastRest, rest));
  for (const NgramIndex::Candidate& ngram : ngrams) {
    const auto same = [&](const Candidate& other) { return other.token == ngram.token; };
    if (const auto found = std::find_if(candidates.begin(), candidates.end(), same); found != candidates.end())
      found->by_ngrams = ngram.probability, found->order = order_of(ngram);
    else if (ngram.probability > kNgramEdges[1])
      candidates.push_back({ngram.token, unlisted, ngram.probability, false, order_of(ngram)});
  }
  // The target takes the largest log-probability + temperature * noise.
  for (Candidate& each : candidates) {
    if (draw.temperature > 0) each.logit += draw.temperature * (gumbel(draw.noise, each.token) - kMeanNoise);
    each.logit = std::clamp(each.logit - std::log(rest), -30.f, 30.f);
  }
  return candidates;
}

}  // namespace

Judge::Judge() : weights_(kWeights), squared_gradients_(kWeights, kFirstSquare) {}

std::vector<Judge::Guess> Judge::weigh(const Likeliest* model, const std::vector<NgramIndex::Candidate>& ngrams,
                                       int64_t depth, const Draw& draw) const {
  std::vector<Candidate> candidates = model ? candidates_of(*model, ngrams, draw) : std::vector<Candidate>();
  for (size_t i = 0; !model && i < ngrams.size(); ++i) {
    const float logit = ngrams[i].logit;
    candidates.push_back(
        {ngrams[i].token, logit > 0 ? kNgramTrust * logit : logit, ngrams[i].probability, true, order_of(ngrams[i])});
  }
  std::stable_sort(candidates.begin(), candidates.end(), [](auto& a, auto& b) { return a.logit > b.logit; });
  float total = 1, judged_total = 1;
  for (const Candidate& each : candidates) total += std::exp(each.logit);

  std::vector<Guess> guesses;
  const int set = kSetSize * (2 * bool(model) + (draw.temperature > 0));
  for (const Candidate& each : candidates) {
    const int rank = each.is_listed ? std::min<int>(guesses.size(), kRanks - 2) : kRanks - 1;
    const auto feature = [&](int table, int64_t bin) { return int16_t(set + table * kTable + rank * kBins + bin); };
    const float size = model ? candidates[0].logit - each.logit : each.logit;
    Guess guess{each.token, 0, {}, std::clamp(size, -kMostLogit, kMostLogit) / kLogitUnit};
    const int own = bin(kOwnEdges, std::exp(each.logit) / total), by_ngrams = bin(kNgramEdges, each.by_ngrams);
    guess.features = {feature(0, own),
                      feature(1, by_ngrams),
                      feature(2, std::min<int64_t>(depth, kBins - 1)),
                      feature(3, each.order),
                      int16_t(set + kPairs + own * kBins + by_ngrams),
                      int16_t(set + kLogit)};
    float logit = each.logit;
    for (int i = 0; i < kFeatures; ++i) logit += weights_[guess.features[i]] * (i + 1 < kFeatures ? 1 : guess.amount);
    judged_total += guess.probability = std::exp(std::clamp(logit, -40.f, 40.f));
    guesses.push_back(guess);
  }
  for (Guess& guess : guesses) guess.probability /= judged_total;
  return guesses;
}

void Judge::train(const std::vector<Guess>& guesses, int32_t token) {
  std::array<float, kWeights> gradients{};
  for (const Guess& guess : guesses)
    for (int i = 0; i < kFeatures; ++i)
      gradients[guess.features[i]] +=
          (guess.probability - (guess.token == token)) * (i + 1 < kFeatures ? 1 : guess.amount);
  for (size_t i = 0; i < gradients.size(); ++i) {
    // The sums level off, so that the rate does not die away on an endless stream.
    squared_gradients_[i] += gradients[i] * gradients[i] * (1 - squared_gradients_[i] / kMostSquare);
    weights_[i] -= kRate * gradients[i] / std::sqrt(squared_gradients_[i]);
  }
}

std::vector<float> Judge::dump() const {
  std::vector<float> values = weights_;
  values.insert(values.end(), squared_gradients_.begin(), squared_gradients_.end());
  return values;
}

void Judge::load(const std::vector<float>& values) {
  const size_t count = weights_.size();
  bool valid = values.size() == 2 * count;
  for (size_t i = 0; valid && i < count; ++i)
    valid = std::abs(values[i]) < 1e6f && values[count + i] > 0 && values[count + i] < 1e6f;
  if (!valid) throw std::invalid_argument("the judge's weights are corrupt");
  weights_.assign(values.begin(), values.begin() + count);
  squared_gradients_.assign(values.begin() + count, values.end());
}

}  // namespace onlinespec

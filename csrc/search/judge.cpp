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
constexpr float kLagUnit = 3, kMostLag = 9;

// The features, each a table with one weight for greedy requests and one for sampled ones.
constexpr float kModelEdges[] = {0.02f, 0.06f, 0.15f, 0.3f, 0.45f, 0.6f, 0.75f, 0.88f, 0.96f};
constexpr float kNgramEdges[] = {0, 0.04f, 0.12f, 0.25f, 0.45f, 0.65f, 0.82f, 0.93f};
constexpr int kModelBins = std::size(kModelEdges) + 1, kNgramBins = std::size(kNgramEdges) + 1;
constexpr int kRanks = 4, kDepths = 8;  // the ranks are first, second, later, and unlisted
constexpr int kByModel = 0, kByNgrams = kByModel + kRanks * kModelBins, kByDepth = kByNgrams + kRanks * kNgramBins;
constexpr int kLag = kByDepth + kRanks * kDepths, kWeights = kLag + 1;

float gumbel(const NoiseKey& key, uint32_t token) {
  key.hash(token);
  return -std::log(-std::log1p(-std::min((float(token >> 1) + 0.5f) * 0x1p-31f, 0x1.fffffep-1f)));
}

}  // namespace

Judge::Judge() : weights_(2 * kWeights), squared_gradients_(weights_.size(), kFirstSquare) {}

std::vector<Judge::Guess> Judge::weigh(const Likeliest& model, const std::vector<NgramIndex::Candidate>& ngrams,
                                       int64_t depth, const Draw& draw) const {
  struct Scored {
    int32_t token;
    float score, by_ngrams;
    bool is_listed;
  };
  std::vector<Scored> candidates;
  float rest = 1, least = 1;
  for (int i = 0; i < Likeliest::kCount && std::isfinite(model.logprobs[i]); ++i) {
    candidates.push_back({model.tokens[i], model.logprobs[i], 0, true});
    rest -= least = std::exp(model.logprobs[i]);
  }
  rest = std::max(rest, kLeastRest);
  const float unlisted = std::log(kUnlistedShare * std::clamp(least, kLeastRest, rest));
  for (const NgramIndex::Candidate& ngram : ngrams) {
    const auto same = [&](const Scored& other) { return other.token == ngram.token; };
    if (const auto found = std::find_if(candidates.begin(), candidates.end(), same); found != candidates.end())
      found->by_ngrams = ngram.probability;
    else if (ngram.probability > kNgramEdges[1])
      candidates.push_back({ngram.token, unlisted, ngram.probability, false});
  }

  // The target takes the largest log-probability + temperature * noise. Scores count from that of any other token.
  float total = 1;
  for (Scored& each : candidates) {
    if (draw.temperature > 0) each.score += draw.temperature * (gumbel(draw.noise, each.token) - kMeanNoise);
    total += std::exp(each.score = std::clamp(each.score - std::log(rest), -30.f, 30.f));
  }
  std::stable_sort(candidates.begin(), candidates.end(), [](auto& a, auto& b) { return a.score > b.score; });

  std::vector<Guess> guesses;
  const int first = kWeights * (draw.temperature > 0), level = std::min<int64_t>(depth, kDepths - 1);
  float judged_total = 1;
  for (const Scored& each : candidates) {
    const int rank = each.is_listed ? std::min<int>(guesses.size(), kRanks - 2) : kRanks - 1;
    Guess guess{each.token, 0, {}, std::min(candidates[0].score - each.score, kMostLag) / kLagUnit};
    guess.features = {int16_t(first + kByModel + rank * kModelBins + bin(kModelEdges, std::exp(each.score) / total)),
                      int16_t(first + kByNgrams + rank * kNgramBins + bin(kNgramEdges, each.by_ngrams)),
                      int16_t(first + kByDepth + rank * kDepths + level), int16_t(first + kLag)};
    float logit = each.score;
    for (int i = 0; i < kFeatures; ++i) logit += weights_[guess.features[i]] * (i + 1 < kFeatures ? 1 : guess.lag);
    judged_total += guess.probability = std::exp(std::clamp(logit, -40.f, 40.f));
    guesses.push_back(guess);
  }
  for (Guess& guess : guesses) guess.probability /= judged_total;
  return guesses;
}

void Judge::train(const std::vector<Guess>& guesses, int32_t token) {
  std::array<float, 2 * kWeights> gradients{};
  for (const Guess& guess : guesses)
    for (int i = 0; i < kFeatures; ++i)
      gradients[guess.features[i]] +=
          (guess.probability - (guess.token == token)) * (i + 1 < kFeatures ? 1 : guess.lag);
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

// Turns a draft model's likeliest tokens and the n-grams' candidates into the probability that the target picks each.
//
// It is a softmax over the candidates and "any other token". A candidate's logit is the model's own, plus learned
// weights for what else is known of it. They start at zero, so an untrained judge repeats the model. Where the model
// has not been asked, the n-grams' logits take its place, with weights of their own.
#pragma once

#include <array>
#include <vector>

#include "../ngram_index.h"
#include "../noise.h"

namespace onlinespec {

// The model's likeliest tokens at one node, best first.
struct Likeliest {
  static constexpr int kCount = 8;
  std::array<int32_t, kCount> tokens;
  std::array<float, kCount> logprobs;  // -infinity where there is no token
};

// How the target will pick the token after a node. Its noise is known beforehand, so a sample can be foreseen as well
// as a greedy choice can.
struct Draw {
  float temperature;  // 0 is greedy
  NoiseKey noise;
};

class Judge {
  static constexpr int kFeatures = 6;

 public:
  struct Guess {
    int32_t token;
    float probability;
    std::array<int16_t, kFeatures> features;
    float amount;  // of the last feature; the others are 1
  };

  Judge();

  // Returns the guesses at what follows a node of this depth. `model` may be null.
  std::vector<Guess> weigh(const Likeliest* model, const std::vector<NgramIndex::Candidate>& ngrams, int64_t depth,
                           const Draw& draw) const;

  // Takes one AdaGrad step on the log-loss of the token that the target picked.
  void train(const std::vector<Guess>& guesses, int32_t token);

  // The weights, and then AdaGrad's sums. `load` refuses values that `dump` cannot have given.
  std::vector<float> dump() const;
  void load(const std::vector<float>& values);

 private:
  std::vector<float> weights_, squared_gradients_;
};

}  // namespace onlinespec

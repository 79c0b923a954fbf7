#include "network.h"

#include <cmath>

namespace onlinespec {
namespace {

using Units = std::array<float, kUnits>;
constexpr float kLeastChild = 0.01f;  // a frequent token below this would never get into a tree
constexpr float kNone = -1e30f;
constexpr int kOther = kCandidates, kFirstFrequent = round_up(kOther + 1, cpu::kDotStep);  // places among the logits

std::vector<const BFloat16*> rows_of(const View& matrix) {
  std::vector<const BFloat16*> rows(matrix.shape[0]);
  for (size_t row = 0; row < rows.size(); ++row) rows[row] = matrix.at<BFloat16>(row);
  return rows;
}

Units with_clues(Units units, const std::array<int8_t, kClues>& clues, const View& judge, int first_row) {
  for (int clue = 0; clue < kClues; ++clue) {
    if (!clues[clue]) continue;
    const float value = clues[clue] / kClueUnit, *weights = judge.at<float>(first_row + clue);
    for (int unit = 0; unit < kUnits; ++unit) units[unit] += value * weights[unit];
  }
  return units;
}

float verdict(const Units& units, const float* weights) {
  float partial[4] = {};
  for (int unit = 0; unit < kUnits; unit += 4)
    for (int i = 0; i < 4; ++i) partial[i] += std::max(units[unit + i], 0.f) * weights[unit + i];
  return partial[0] + partial[1] + partial[2] + partial[3];
}

}  // namespace

Network::Network(const NetworkViews& views, const cpu::Kernels& kernels)
    : views_(views),
      kernels_(kernels),
      embed_(rows_of(views.embed)),
      expand_(rows_of(views.expand)),
      contract_(rows_of(views.contract)),
      query_(rows_of(views.query)),
      frequent_(rows_of(views.frequent_rows)),
      normalised_(width()),
      inner_(expand_.size()),
      change_(width()),
      logits_(kFirstFrequent + round_up(frequent_.size(), cpu::kDotStep), kNone) {}

void Network::multiply(const Rows& matrix, const float* x, int64_t size, float* out) const {
  kernels_.dots(matrix.data(), matrix.size(), x, size, out);
}

const float* Network::normalised(const float* state) {
  float squares = 0;
  for (int64_t i = 0; i < width(); ++i) squares += state[i] * state[i];
  const float scale = 1 / std::sqrt(squares / width() + 1e-6f);
  for (int64_t i = 0; i < width(); ++i) normalised_[i] = state[i] * scale;
  return normalised_.data();
}

void Network::advance(float* state, int32_t token) {
  const auto add_change = [&] { std::transform(change_.begin(), change_.end(), state, state, std::plus<>()); };
  float embedding[kEmbeddingSize];
  std::copy_n(views_.tokens.at<BFloat16>(token), kEmbeddingSize, embedding);
  multiply(embed_, embedding, kEmbeddingSize, change_.data());
  add_change();
  const int64_t inner = inner_.size() / 2;
  multiply(expand_, normalised(state), width(), inner_.data());
  kernels_.gate(inner_.data(), inner_.data() + inner, inner);
  multiply(contract_, inner_.data(), inner, change_.data());
  add_change();
}

void Network::score(const Candidates& candidates, const float* state, std::vector<Weighted>& children) {
  int count = 0;
  std::array<int8_t, kClues> maxima = {};
  for (; count < kCandidates && candidates[count].token >= 0; ++count)
    for (int clue = 0; clue < kClues; ++clue) maxima[clue] = std::max(maxima[clue], candidates[count].clues[clue]);
  Units shared;
  std::copy_n(views_.judge.at<float>(2 * kClues), kUnits, shared.begin());
  shared = with_clues(shared, maxima, views_.judge, kClues);

  std::fill(logits_.begin(), state ? logits_.end() : logits_.begin() + kFirstFrequent, kNone);
  std::fill_n(logits_.begin(), count, 0);
  if (state) {
    float query[kEmbeddingSize + kUnits];
    multiply(query_, normalised(state), width(), query);
    for (int unit = 0; unit < kUnits; ++unit) shared[unit] += query[kEmbeddingSize + unit];
    const BFloat16* rows[kCandidates];
    for (int i = 0; i < count; ++i) rows[i] = views_.tokens.at<BFloat16>(candidates[i].token);
    kernels_.dots(rows, count, query, kEmbeddingSize, logits_.data());
    float* frequent = logits_.data() + kFirstFrequent;
    multiply(frequent_, query, kEmbeddingSize, frequent);
    uint64_t listed[16] = {};  // a filter that spares most frequent tokens the search among the candidates
    for (int i = 0; i < count; ++i) listed[candidates[i].token / 64 % 16] |= uint64_t(1) << candidates[i].token % 64;
    for (size_t slot = 0; slot < frequent_.size(); ++slot) {
      const uint64_t token = views_.frequent.index(slot);
      const auto is_it = [&](const Candidate& each) { return uint64_t(each.token) == token; };
      const bool is_listed =
          listed[token / 64 % 16] >> token % 64 & 1 && std::any_of(&candidates[0], &candidates[0] + count, is_it);
      frequent[slot] = is_listed ? kNone : frequent[slot] + *views_.frequent_prior.at<float>(slot);
    }
  }
  const int head = state ? 2 : 0;
  for (int i = 0; i < count; ++i) {
    const Units units = with_clues(shared, candidates[i].clues, views_.judge, 0);
    logits_[i] +=
        candidates[i].clues[kOdds] * (kOddsRange / kClueUnit) + verdict(units, views_.verdicts.at<float>(head));
  }
  logits_[kOther] = verdict(shared, views_.verdicts.at<float>(head + 1));

  const float total = kernels_.softmax_terms(logits_.data(), state ? logits_.size() : kFirstFrequent);
  children.clear();
  for (int i = 0; i < count; ++i) children.push_back({candidates[i].token, logits_[i] / total});
  for (size_t slot = 0; state && slot < frequent_.size(); ++slot) {
    if (!(logits_[kFirstFrequent + slot] > kLeastChild * total)) continue;
    const int64_t token = views_.frequent.index(slot);
    if (token >= 0 && token < vocabulary())
      children.push_back({int32_t(token), logits_[kFirstFrequent + slot] / total});
  }
}

}  // namespace onlinespec

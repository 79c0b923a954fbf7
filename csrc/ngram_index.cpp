#include "ngram_index.h"

#include <cmath>
#include <cstring>
#include <stdexcept>
#include <string>

namespace onlinespec {
namespace {

constexpr size_t kLocalEntries = 1 << 17;
constexpr float kSharedHalfLife = 200, kLocalHalfLife = 0.01f;
constexpr float kMaxTotal = 256;  // counts halve here, so that old traffic fades
constexpr float kRate = 0.02f;
constexpr float kChoiceWeight = 0.5f;  // the rest of a count is spread as the target's probabilities are
constexpr float kSmallestCount = 0.02f;

// A source's feature is (how often its context was seen, the token's share there, whether it came last).
constexpr int kCountBins = 6, kShareBins = 10, kSourceFeatures = kCountBins * kShareBins * 2;
constexpr float kShareEdges[kShareBins - 1] = {0, 0.05f, 0.12f, 0.25f, 0.42f, 0.6f, 0.75f, 0.87f, 0.96f};
constexpr float kCountEdges[kCountBins - 2] = {1.5f, 2.5f, 5.5f, 16};
constexpr int kPairFeatures = 64;

void fade(Successors& entry) {
  if (entry.total < kMaxTotal) return;
  entry.total /= 2;
  for (float& weight : entry.weights) weight /= 2;
}

}  // namespace

NgramIndex::NgramIndex(int64_t vocabulary, int64_t entries)
    : vocabulary_(vocabulary),
      shared_(std::clamp<int64_t>(entries, 4, INT32_MAX), kSharedHalfLife),
      local_(kLocalEntries, kLocalHalfLife),
      weights_(kSources * kSourceFeatures + 2 * kPairFeatures),
      squared_gradients_(weights_.size(), 0.1f) {
  if (vocabulary < 1 || vocabulary > INT32_MAX) throw std::invalid_argument("the vocabulary size must fit 31 bits");
  if (entries < 4 || entries > INT32_MAX) throw std::invalid_argument("an n-gram index needs 4 to 2^31 - 1 entries");
  // Before any training, each source votes for a token by its share, and no token is likely unsupported.
  for (int i = 0; i < kSources * kSourceFeatures; ++i) {
    const int share = i / 2 % kShareBins;
    weights_[i] = share ? 0.2f + 0.8f * kShareEdges[share - 1] : 0;
  }
  std::fill(weights_.end() - 2 * kPairFeatures, weights_.end(), -1.5f);
}

NgramIndex::Context NgramIndex::pushed(const Context& context, int32_t token) {
  Context next{token};
  std::copy(context.begin(), context.end() - 1, next.begin() + 1);
  return next;
}

NgramIndex::Hashes NgramIndex::hashes(const Context& context, uint64_t salt) {
  Hashes result{};
  uint64_t hash = salt * 0xd6e8feb86659fd93u;
  for (int length = 1, order = 0; order < kOrders; ++length) {
    hash = (hash + uint32_t(context[length - 1]) + 1) * 0x9e3779b97f4a7c15u;
    hash ^= hash >> 29;
    if (length == kOrderLengths[order]) result[order++] = hash;
  }
  return result;
}

int32_t NgramIndex::checked(int64_t token) const {
  if (token < 0 || token >= vocabulary_)
    throw std::out_of_range("token " + std::to_string(token) + " lies outside the vocabulary");
  return int32_t(token);
}

void NgramIndex::open(int64_t text, const std::vector<int64_t>& prompt) {
  Context empty;
  empty.fill(-1);
  texts_[text] = {empty, empty, 0, (uint64_t(++requests_) << 20) + 1};
  extend(text, prompt);
}

void NgramIndex::advance(int64_t number, const std::vector<int64_t>& emitted) {
  Text& text = texts_.at(number);
  for (const int64_t token : emitted) text.ahead = pushed(text.ahead, checked(token)), ++text.uncounted;
}

void NgramIndex::extend(int64_t text, const std::vector<int64_t>& emitted) {
  auto& [context, ahead, uncounted, salt] = texts_.at(text);
  for (const int64_t id : emitted) {
    const int32_t token = checked(id);
    for (const uint64_t hash : hashes(context, salt)) {
      Successors& entry = local_.claim(hash, requests_);
      entry.add(token, 1);
      entry.total += 1;
      entry.latest = token;
      fade(entry);
    }
    context = pushed(context, token);
    uncounted = std::max<int64_t>(uncounted - 1, 0);
    if (!uncounted) ahead = context;
  }
}

void NgramIndex::predict(int64_t text, const Context& context, std::vector<Candidate>& candidates) const {
  const Hashes shared = hashes(context, 0), local = hashes(context, texts_.at(text).salt);
  for (int order = 0; order < kOrders; ++order) shared_.prefetch(shared[order]), local_.prefetch(local[order]);
  const Successors* sources[kSources];
  Candidate unseen{};
  int longest[2] = {0, 0};
  for (int source = 0; source < kSources; ++source) {
    const int order = source % kOrders;
    const Successors* entry = sources[source] =
        source < kOrders ? shared_.find(shared[order]) : local_.find(local[order]);
    unseen.features[source] =
        source * kSourceFeatures + (entry ? 1 + bin(kCountEdges, entry->total) : 0) * kShareBins * 2;
    if (entry) longest[source / kOrders] = order + 1;
  }

  candidates.clear();
  for (int source = 0; source < kSources; ++source)
    for (int slot = 0; sources[source] && slot < Successors::kSlots; ++slot) {
      const Successors& entry = *sources[source];
      if (!(entry.weights[slot] > 0)) continue;
      auto found = std::find_if(candidates.begin(), candidates.end(),
                                [&](const Candidate& other) { return other.token == entry.tokens[slot]; });
      if (found == candidates.end()) found = candidates.insert(found, unseen), found->token = entry.tokens[slot];
      found->features[source] = unseen.features[source] + 2 * bin(kShareEdges, entry.weights[slot] / entry.total) +
                                (entry.latest == found->token);
    }

  // The softmax has one more outcome, at logit 0: a token that no source lists.
  float total = 1;
  for (Candidate& candidate : candidates) {
    int (&support)[2] = candidate.orders;
    for (int source = 0; source < kSources; ++source)
      if (candidate.features[source] != unseen.features[source]) support[source / kOrders] = source % kOrders + 1;
    candidate.features[kSources] = kSources * kSourceFeatures + support[0] * 8 + support[1];
    candidate.features[kSources + 1] =
        kSources * kSourceFeatures + kPairFeatures + (longest[0] - support[0]) * 8 + (longest[1] - support[1]);
    float logit = 0;
    for (const int16_t feature : candidate.features) logit += weights_[feature];
    candidate.logit = std::clamp(logit, -30.f, 30.f);
    total += candidate.probability = std::exp(candidate.logit);
  }
  for (Candidate& candidate : candidates) candidate.probability /= total;
}

// One AdaGrad step on the log-loss of `token`.
void NgramIndex::train(const std::vector<Candidate>& candidates, int32_t token) {
  for (const Candidate& candidate : candidates) {
    const float gradient = candidate.probability - (candidate.token == token);
    for (const int16_t feature : candidate.features) {
      // The slow decay keeps the rate from dying away on an endless stream.
      squared_gradients_[feature] += gradient * gradient * (1 - squared_gradients_[feature] / 1000);
      weights_[feature] -= kRate * gradient / std::sqrt(squared_gradients_[feature]);
    }
  }
}

void NgramIndex::propose(const std::vector<int64_t>& texts, const TreeViews& tree, int64_t max_depth) const {
  std::vector<Candidate> candidates;
  std::vector<Context> contexts(tree.tokens.shape[1]);
  for (size_t row = 0; row < texts.size(); ++row) {
    const Context& root = context(texts[row]);
    grow_best_first(tree, row, root[0], max_depth, [&](int64_t index, const TreeNode& node, auto offer) {
      contexts[index] = index ? pushed(contexts[node.parent], node.token) : root;
      predict(texts[row], contexts[index], candidates);
      for (const Candidate& child : candidates) offer(child.token, child.probability);
    });
  }
}

void NgramIndex::learn(int64_t text, const View& tokens, const View& parents, const View& top_ids,
                       const View& top_probs, const std::vector<int64_t>& path, const std::vector<int64_t>& emitted) {
  const int64_t nodes = tokens.shape[0];
  std::vector<Candidate> candidates;
  const Context& root = texts_.at(text).context;
  Context context = root;
  for (const int64_t token : emitted) {
    predict(text, context, candidates);
    train(candidates, checked(token));
    context = pushed(context, checked(token));
  }

  // Rejected branches were scored too, and say what the target would write after them.
  std::vector<Context> contexts(nodes, root);
  std::vector<bool> live(nodes, false);
  for (int64_t node = 0; node < nodes; ++node) {
    const int64_t parent = parents.index(node), token = tokens.index(node);
    live[node] = node == 0 || (parent >= 0 && parent < node && live[parent] && token >= 0);
    if (!live[node]) continue;
    if (node) contexts[node] = pushed(contexts[parent], checked(token));
    if (top_ids.index(node, 0) == -1) continue;
    const size_t step = std::find(path.begin(), path.end(), node) - path.begin();
    const int32_t choice =
        checked(step < path.size() && step < emitted.size() ? emitted[step] : top_ids.index(node, 0));
    for (const uint64_t hash : hashes(contexts[node], 0)) {
      Successors& entry = shared_.claim(hash, requests_);
      entry.add(choice, kChoiceWeight);
      for (int64_t rank = 0; rank < top_ids.shape[1]; ++rank) {
        const float weight = (1 - kChoiceWeight) * std::min(*top_probs.at<float>(node, rank), 1.f);
        if (weight > kSmallestCount) entry.add(checked(top_ids.index(node, rank)), weight);
      }
      entry.total += 1;
      entry.latest = choice;
      fade(entry);
    }
  }
}

// Layout: request count (4 bytes), weights, squared gradients, shared entries.
std::vector<char> NgramIndex::dump() {
  std::vector<char> bytes;
  const auto append = [&](const void* data, size_t size) {
    bytes.insert(bytes.end(), static_cast<const char*>(data), static_cast<const char*>(data) + size);
  };
  append(&requests_, sizeof requests_);
  append(weights_.data(), weights_.size() * sizeof(float));
  append(squared_gradients_.data(), weights_.size() * sizeof(float));
  append(shared_.entries().data(), shared_.entries().size() * sizeof(Successors));
  return bytes;
}

void NgramIndex::load(const char* bytes, size_t size) {
  std::vector<float> weights(weights_.size()), squares(weights_.size());
  std::vector<Successors> entries(shared_.entries().size());
  const size_t model_bytes = weights.size() * sizeof(float), table_bytes = entries.size() * sizeof(Successors);
  if (size != sizeof requests_ + 2 * model_bytes + table_bytes)
    throw std::invalid_argument("the n-gram memory was saved with another number of entries");
  std::memcpy(weights.data(), bytes + sizeof requests_, model_bytes);
  std::memcpy(squares.data(), bytes + sizeof requests_ + model_bytes, model_bytes);
  std::memcpy(entries.data(), bytes + sizeof requests_ + 2 * model_bytes, table_bytes);

  bool valid = true;
  for (size_t i = 0; i < weights.size(); ++i)
    valid &= std::abs(weights[i]) < 1e6f && squares[i] > 0 && squares[i] < 1e6f;
  for (const Successors& entry : entries) {
    valid &= entry.total >= 0 && entry.total < 2 * kMaxTotal;
    for (int slot = 0; slot < Successors::kSlots; ++slot)
      valid &= entry.tokens[slot] >= 0 && entry.tokens[slot] < vocabulary_ && std::isfinite(entry.weights[slot]);
  }
  if (!valid) throw std::invalid_argument("the n-gram memory is corrupt, or was made for another vocabulary");

  std::memcpy(&requests_, bytes, sizeof requests_);
  weights_.swap(weights);
  squared_gradients_.swap(squares);
  shared_.entries().swap(entries);
  std::fill(local_.entries().begin(), local_.entries().end(), Successors{});
}

}  // namespace onlinespec

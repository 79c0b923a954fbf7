#include "blender.h"

#include <chrono>
#include <stdexcept>
#include <string>

namespace onlinespec {
namespace {

constexpr int64_t kMostLessons = 4096;  // of one text

int32_t heaviest(const std::vector<Weighted>& list) {
  const auto found = std::max_element(list.begin(), list.end(), [](auto& a, auto& b) { return a.weight < b.weight; });
  return found == list.end() ? -1 : found->token;
}

}  // namespace

int32_t Blender::checked(int64_t token) const {
  if (token < 0 || token >= network_.vocabulary())
    throw std::out_of_range("token " + std::to_string(token) + " lies outside the vocabulary");
  return int32_t(token);
}

void Blender::open(int64_t number, const std::vector<int64_t>& tokens, const View& digests, float temperature) {
  const int64_t unknown = int64_t(tokens.size()) - digests.shape[0];
  if (tokens.empty() || unknown < 0) throw std::invalid_argument("a text needs a token, and at least one for each digest");
  Text text;
  for (int64_t i = 0; i < int64_t(tokens.size()); ++i)
    append(text, checked(tokens[i]), i < unknown ? nullptr : digests.at<BFloat16>(i - unknown));
  text.starts.emplace_back();
  text.starts[0].root.temperature = temperature;
  text.starts[0].place.context = counts_.context(number);
  texts_[number] = std::move(text);
}

void Blender::close(int64_t number, Range answer) {
  const auto text = texts_.extract(number);
  if (text) memory_.remember(text.mapped().keyed, answer);
}

void Blender::append(Text& text, int32_t token, const BFloat16* digest) {
  memory_.append(text.keyed, token, digest);
  text.state.resize(network_.width());
  if (digest) std::copy_n(digest + memory_.key_size(), network_.width(), text.state.begin());
}

const Root& Blender::searched_root(Text& text) const {
  Start& start = text.starts.front();
  if (!std::exchange(start.has_searched, true)) memory_.search(text.keyed, start.root.neighbours);
  return start.root;
}

void Blender::propose(const std::vector<int64_t>& numbers, const TreeViews& tree, int64_t max_depth, int64_t levels,
                      int64_t network_nodes) {
  const int64_t nodes = tree.tokens.shape[1], width = network_.width();
  std::vector<Place> places(nodes);
  std::vector<float> states(nodes * width);
  std::vector<Weighted> children;
  for (size_t row = 0; row < numbers.size(); ++row) {
    Text& text = texts_.at(numbers[row]);
    const Root& root = searched_root(text);
    text.favourites.assign(nodes, {});
    grow_best_first(tree, row, text.keyed.tokens.back(), max_depth, [&](int64_t index, const TreeNode& node, auto offer) {
      places[index] = index ? places[node.parent].child(root, node.token) : text.starts.front().place;
      counts_.predict(numbers[row], places[index].context, counted_);
      const Candidates candidates = gather(counted_, root, places[index], network_.vocabulary());
      network_.score(candidates, nullptr, children);
      Favourites& favourites = text.favourites[index] = {counted_.empty() ? -1 : candidates[0].token, heaviest(children)};
      if (node.depth < levels && index < network_nodes) {
        const auto started = std::chrono::steady_clock::now();
        float* state = &states[index * width];
        std::copy_n(index ? &states[node.parent * width] : text.state.data(), width, state);
        network_.advance(state, node.token);
        network_.score(candidates, state, children);
        favourites.network = heaviest(children);
        const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - started;
        trials_[std::min<int64_t>(node.depth, kTrialLevels - 1)].seconds += taken.count();
      }
      for (const Weighted& child : children) offer(child.token, child.weight);
    });
  }
}

void Blender::judge(const Favourites& favourites, size_t depth, int32_t token) {
  if (favourites.clues < 0 && favourites.network < 0) return;
  Trial& trial = trials_[std::min<size_t>(depth, kTrialLevels - 1)];
  ++trial.judged;
  trial.clues_over_counts += (favourites.clues == token) - (favourites.counts == token);
  if (favourites.network < 0) return;
  ++trial.network_judged;
  trial.network_over_clues += (favourites.network == token) - (favourites.clues == token);
}

void Blender::take_lesson(int64_t number, Text& text) {
  searched_root(text);
  counts_.predict(number, text.starts.front().place.context, counted_);
  text.lessons.resize((text.emitted + 1) * kLessonDepths);
  auto lesson = text.lessons.end() - kLessonDepths;
  for (const Start& start : text.starts) *lesson++ = gather(counted_, start.root, start.place, network_.vocabulary());
}

void Blender::observe(int64_t number, const Verified& tree, const View& digests, const std::vector<int64_t>& path,
                      const std::vector<int64_t>& emitted, bool takes_lessons) {
  Text& text = texts_.at(number);
  const auto favourites = std::exchange(text.favourites, {});
  for (size_t step = 0; step < emitted.size(); ++step, ++text.emitted) {
    const int64_t node = path.at(step);
    if (node < 0 || node >= tree.tokens.shape[0]) throw std::out_of_range("the path leaves the tree");
    const int32_t token = checked(emitted[step]);
    if (size_t(node) < favourites.size()) judge(favourites[node], step, token);
    if (takes_lessons && text.emitted < kMostLessons) take_lesson(number, text);

    for (Start& start : text.starts) start.place = start.place.child(start.root, token);
    Start next;
    next.root.temperature = text.starts.front().root.temperature;
    next.place.context = text.starts.front().place.context;
    if (takes_lessons || step + 1 == emitted.size()) next.root.read_rivals(tree, node, token);
    text.starts.resize(std::min<size_t>(text.starts.size(), kLessonDepths - 1));
    text.starts.push_front(std::move(next));
    append(text, token, digests.at<BFloat16>(node));
  }
}

}  // namespace onlinespec

#include "blender.h"

#include <atomic>
#include <chrono>
#include <stdexcept>
#include <string>

#include "../threads.h"

namespace onlinespec {
namespace {

constexpr int64_t kMostEvidence = 4096;  // of one text
constexpr int64_t kRowsPerThread = 4;    // fewer would not repay waking it

void check_path(const Verified& tree, const std::vector<int64_t>& path, int64_t tokens) {
  const auto is_inside = [&](int64_t node) { return node >= 0 && node < tree.tokens.shape[0]; };
  if (int64_t(path.size()) != tokens || !std::all_of(path.begin(), path.end(), is_inside))
    throw std::out_of_range("the path leaves the tree, or does not go with the tokens");
}

int32_t heaviest(const std::vector<Weighted>& list) {
  const auto found = std::max_element(list.begin(), list.end(), [](auto& a, auto& b) { return a.weight < b.weight; });
  return found == list.end() ? -1 : found->token;
}

}  // namespace

int32_t Blender::checked(int64_t token) const {
  if (token < 0 || token >= network().vocabulary())
    throw std::out_of_range("token " + std::to_string(token) + " lies outside the vocabulary");
  return int32_t(token);
}

void Blender::open(int64_t number, const std::vector<int64_t>& tokens, const View& projected, float temperature) {
  const int64_t unknown = int64_t(tokens.size()) - projected.shape[0];
  if (tokens.empty() || unknown < 0)
    throw std::invalid_argument("a text needs a token, and at least one for each projected position");
  Text text;
  for (int64_t i = 0; i < int64_t(tokens.size()); ++i)
    append(text, checked(tokens[i]), i < unknown ? nullptr : projected.at<BFloat16>(i - unknown));
  text.last.root.temperature = temperature;
  text.last.place.context = counts_.context(number);
  text.last.position = tokens.size() - 1;
  texts_[number] = std::move(text);
}

void Blender::close(int64_t number, Range answer) {
  const auto text = texts_.extract(number);
  if (text) memory_.remember(text.mapped().keyed, answer);
}

void Blender::append(Text& text, int32_t token, const BFloat16* projected) const {
  memory_.append(text.keyed, token, projected);
  text.state.resize(network().width());
  if (projected) std::copy_n(projected + memory_.key_size(), network().width(), text.state.begin());
}

const Root& Blender::searched_root(const Text& text, Start& start) const {
  if (!std::exchange(start.has_searched, true)) memory_.search(text.keyed, start.position, start.root.neighbours);
  return start.root;
}

template <typename Work>
int Blender::each_row(int64_t rows, int threads, Work work) {
  // The team keeps its size though fewer may work, because GNU OpenMP ends the threads that a region leaves out.
  const int team = std::max(threads, 1);
  threads = std::clamp<int64_t>(rows / kRowsPerThread, 1, team);
  while (int(workers_.size()) < threads) workers_.push_back({network()});
  std::atomic<int64_t> next_row = 0;
  std::vector<std::exception_ptr> errors(threads);  // none may leave a parallel region
  run_in_parallel(threads > 1 ? team : 1, [&](int thread, int) {
    if (thread >= threads) return;
    try {
      for (int64_t row; (row = next_row++) < rows;) work(row, workers_[thread]);
    } catch (...) {
      errors[thread] = std::current_exception();
    }
  });
  for (const std::exception_ptr& error : errors)
    if (error) std::rethrow_exception(error);
  return threads;
}

void Blender::propose(const std::vector<int64_t>& numbers, const TreeViews& tree, int64_t max_depth, int64_t levels,
                      int64_t network_nodes, int threads) {
  const int64_t nodes = tree.tokens.shape[1], width = network().width();
  threads = each_row(numbers.size(), threads, [&](int64_t row, Worker& own) {
    std::vector<Place> places(nodes);
    std::vector<float> states(nodes * width);
    std::vector<Weighted> children;
    Text& text = texts_.at(numbers[row]);
    const Root& root = searched_root(text, text.last);
    text.last.favourites.assign(nodes, {});
    grow_best_first(tree, row, text.keyed.tokens.back(), max_depth,
                    [&](int64_t index, const TreeNode& node, auto offer) {
                      places[index] = index ? places[node.parent].child(root, node.token) : text.last.place;
                      counts_.predict(numbers[row], places[index].context, own.counted);
                      const Candidates candidates = gather(own.counted, root, places[index], network().vocabulary());
                      own.network.score(candidates, nullptr, children);
                      Favourites& favourites = text.last.favourites[index];
                      favourites = {own.counted.empty() ? -1 : candidates[0].token, heaviest(children)};
                      if (node.depth < levels && index < network_nodes) {
                        const auto started = std::chrono::steady_clock::now();
                        float* state = &states[index * width];
                        std::copy_n(index ? &states[node.parent * width] : text.state.data(), width, state);
                        own.network.advance(state, node.token);
                        own.network.score(candidates, state, children);
                        favourites.network = heaviest(children);
                        const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - started;
                        own.seconds[std::min<int64_t>(node.depth, kTrialLevels - 1)] += taken.count();
                      }
                      for (const Weighted& child : children) offer(child.token, child.weight);
                    });
  });
  for (Worker& worker : workers_)
    for (int level = 0; level < kTrialLevels; ++level)
      trials_[level].seconds += std::exchange(worker.seconds[level], 0) / threads;
}

// For the text's token at `position`, which the target chose after `node`.
Blender::Start Blender::start_after(const Start& earlier, const Text& text, const Verified& tree, int64_t node,
                                    int64_t position) {
  Start start;
  start.position = position;
  start.root.temperature = earlier.root.temperature;
  start.root.read_rivals(tree, node, text.keyed.tokens[position]);
  start.place.context = earlier.place.context;
  for (int64_t i = earlier.position + earlier.place.depth + 1; i <= position; ++i)
    start.place.context = NgramIndex::pushed(start.place.context, text.keyed.tokens[i]);
  return start;
}

void Blender::advance(const std::vector<int64_t>& numbers, const VerifiedRows& rows, int threads) {
  each_row(numbers.size(), threads, [&](int64_t row, Worker&) {
    const std::vector<int64_t>&path = rows.paths.at(row), &emitted = rows.emitted.at(row);
    if (emitted.empty()) return;
    const Verified tree{rows.tokens.row(row), rows.parents.row(row), rows.top_ids.row(row), rows.top_logprobs.row(row)};
    check_path(tree, path, emitted.size());
    Text& text = texts_.at(numbers[row]);
    for (size_t step = 0; step < path.size(); ++step)
      append(text, checked(emitted[step]), rows.projected.at<BFloat16>(row, path[step]));
    Start next = start_after(text.last, text, tree, path.back(), text.keyed.tokens.size() - 1);
    text.unobserved = std::exchange(text.last, std::move(next));
  });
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

void Blender::take_evidence(int64_t number, Text& text) {
  std::vector<NgramIndex::Candidate>& counted = workers_[0].counted;
  searched_root(text, text.starts.front());
  counts_.predict(number, text.starts.front().place.context, counted);
  text.evidence.resize((text.emitted + 1) * kEvidenceDepths);
  auto evidence = text.evidence.end() - kEvidenceDepths;
  for (const Start& start : text.starts) *evidence++ = gather(counted, start.root, start.place, network().vocabulary());
}

void Blender::observe(int64_t number, const Verified& tree, const std::vector<int64_t>& path, bool takes_evidence) {
  Text& text = texts_.at(number);
  const int64_t root = text.unobserved.position;
  if (path.empty()) return;
  check_path(tree, path, text.last.position - root);
  const auto favourites = std::exchange(text.unobserved.favourites, {});
  for (size_t step = 0; step < path.size(); ++step, ++text.emitted) {
    const int32_t token = text.keyed.tokens[root + 1 + step];
    if (size_t(path[step]) < favourites.size()) judge(favourites[path[step]], step, token);
    if (!takes_evidence || text.emitted >= kMostEvidence) {
      text.starts.clear();
      continue;
    }
    text.starts.push_front(step ? start_after(text.starts.front(), text, tree, path[step - 1], root + step)
                                : std::move(text.unobserved));
    text.starts.resize(std::min<size_t>(text.starts.size(), kEvidenceDepths));
    take_evidence(number, text);
    for (Start& start : text.starts) start.place = start.place.child(start.root, token);
  }
}

}  // namespace onlinespec

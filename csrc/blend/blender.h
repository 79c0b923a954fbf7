// The host's half of the blend drafter: follows each text, grows its trees, and notes the evidence to train on.
#pragma once

#include <deque>
#include <utility>

#include "network.h"

namespace onlinespec {

constexpr int kLessonDepths = 3;  // a lesson is one position's candidates, as seen from each of this many roots
constexpr int kTrialLevels = 4;   // the last stands for all deeper ones too

// How the likeliest guess at the nodes that the text reached has fared, at one level of the trees.
struct Trial {
  int64_t judged = 0, clues_over_counts = 0;           // such nodes; how many more the clues got right than the n-grams
  int64_t network_judged = 0, network_over_clues = 0;  // the same for those at which the network ran
  double seconds = 0;                                  // that the network took, at any node
};

// A digest is what the host gets of a position's hidden states, in bf16: its key, then the network's first state.
class Blender {
 public:
  Blender(const NgramIndex& counts, Memory& memory, const NetworkViews& network, const cpu::Kernels& kernels)
      : counts_(counts), memory_(memory), network_(network, kernels) {}

  int64_t digest_size() const { return memory_.key_size() + network_.width(); }

  // Starts a text that is open in the n-gram index. digests [n, size] are of the states that produced its last n tokens.
  void open(int64_t text, const std::vector<int64_t>& tokens, const View& digests, float temperature);

  // Ends a text. Its tokens [answer.begin, answer.end) are remembered.
  void close(int64_t text, Range answer);

  // The network runs at nodes that lie less than `levels` deep and among the first `network_nodes`.
  void propose(const std::vector<int64_t>& texts, const TreeViews& tree, int64_t max_depth, int64_t levels,
               int64_t network_nodes);

  // Follows a round, with digests [nodes, size]. The n-grams must not have heard of it, or they would know the answers.
  void observe(int64_t text, const Verified& tree, const View& digests, const std::vector<int64_t>& path,
               const std::vector<int64_t>& emitted, bool takes_lessons);

  // [emitted tokens, kLessonDepths], as far as the last one that has a lesson. Those without have no candidates.
  const std::vector<Candidates>& lessons(int64_t text) const { return texts_.at(text).lessons; }
  const KeyedText& keyed(int64_t text) const { return texts_.at(text).keyed; }

  std::array<Trial, kTrialLevels> take_trials() { return std::exchange(trials_, {}); }

 private:
  struct Start {
    Root root;
    Place place;  // where the text now stands, seen from that root
    bool has_searched = false;
  };

  struct Favourites {
    int32_t counts = -1, clues = -1, network = -1;
  };

  struct Text {
    KeyedText keyed;
    int64_t emitted = 0;
    std::vector<float> state;   // from the states that produced the last token
    std::deque<Start> starts;   // the last token's, then those of the tokens before it
    std::vector<Favourites> favourites;  // at each node of the tree that is being verified
    std::vector<Candidates> lessons;
  };

  int32_t checked(int64_t token) const;
  const Root& searched_root(Text& text) const;
  void append(Text& text, int32_t token, const BFloat16* digest);
  void take_lesson(int64_t number, Text& text);
  void judge(const Favourites& favourites, size_t depth, int32_t token);

  const NgramIndex& counts_;
  Memory& memory_;
  Network network_;
  std::unordered_map<int64_t, Text> texts_;
  std::array<Trial, kTrialLevels> trials_;
  std::vector<NgramIndex::Candidate> counted_;
};

}  // namespace onlinespec

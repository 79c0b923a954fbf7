// The host's half of the blend drafter: follows each text, grows its trees, and notes the evidence to train on.
#pragma once

#include <deque>
#include <utility>

#include "network.h"

namespace onlinespec {

constexpr int kEvidenceDepths = 3;  // evidence is one position's candidates, as seen from each of this many roots
constexpr int kTrialLevels = 4;     // the last stands for all deeper ones too

// How the likeliest guess at the nodes that the text reached has fared, at one level of the trees.
struct Trial {
  int64_t judged = 0, clues_over_counts = 0;           // such nodes; how many more the clues got right than the n-grams
  int64_t network_judged = 0, network_over_clues = 0;  // the same for those at which the network ran
  double seconds = 0;                                  // that the network took, at any node
};

// What the target said of every row's tree. Each array is [rows, nodes, ...].
struct VerifiedRows {
  View tokens, parents, top_ids, top_logprobs, projected;
  const std::vector<std::vector<int64_t>>& paths;
  const std::vector<std::vector<int64_t>>& emitted;
};

// Projected features are what the host gets of a position's hidden states, in bf16: its key, then the network's first
// state.
//
// A round reaches a text in two parts. The next draft needs only `advance`, so `observe` may follow that draft.
class Blender {
 public:
  Blender(const NgramIndex& counts, Memory& memory, const NetworkViews& network, const cpu::Kernels& kernels)
      : counts_(counts), memory_(memory), workers_{{Network(network, kernels)}} {}

  int64_t projected_size() const { return memory_.key_size() + network().width(); }

  // Starts a text that is open in the n-gram index. projected [n, size] are of the states that produced its last n
  // tokens.
  void open(int64_t text, const std::vector<int64_t>& tokens, const View& projected, float temperature);

  // Ends a text. Its tokens [answer.begin, answer.end) are remembered.
  void close(int64_t text, Range answer);

  // The network runs at nodes that lie less than `levels` deep and among the first `network_nodes`.
  void propose(const std::vector<int64_t>& texts, const TreeViews& tree, int64_t max_depth, int64_t levels,
               int64_t network_nodes, int threads);

  // Appends each row's emitted tokens. A row without any is skipped.
  void advance(const std::vector<int64_t>& texts, const VerifiedRows& rows, int threads);

  // Judges the text's last advance, and takes its evidence. The n-grams must not have counted it, or they would know
  // the answers.
  void observe(int64_t text, const Verified& tree, const std::vector<int64_t>& path, bool takes_evidence);

  // [emitted tokens, kEvidenceDepths], as far as the last one that has evidence. Those without have no candidates.
  const std::vector<Candidates>& evidence(int64_t text) const { return texts_.at(text).evidence; }
  const KeyedText& keyed(int64_t text) const { return texts_.at(text).keyed; }

  std::array<Trial, kTrialLevels> take_trials() { return std::exchange(trials_, {}); }

 private:
  struct Favourites {
    int32_t counts = -1, clues = -1, network = -1;
  };

  struct Start {
    Root root;
    Place place;  // where the text now stands, seen from that root
    int64_t position = 0;
    bool has_searched = false;
    std::vector<Favourites> favourites;  // at each node of the tree that was drafted from it
  };

  struct Text {
    KeyedText keyed;
    int64_t emitted = 0;       // as far as it has been observed
    std::vector<float> state;  // from the states that produced the last token
    Start last, unobserved;    // the last token's, and the one from which the text last advanced
    std::deque<Start> starts;  // those of the latest evidence, the latest first
    std::vector<Candidates> evidence;
  };

  // One thread's scratch.
  struct alignas(64) Worker {
    Network network;
    std::vector<NgramIndex::Candidate> counted = {};
    std::array<double, kTrialLevels> seconds = {};
  };

  const Network& network() const { return workers_[0].network; }
  int32_t checked(int64_t token) const;
  const Root& searched_root(const Text& text, Start& start) const;
  void append(Text& text, int32_t token, const BFloat16* projected) const;
  void take_evidence(int64_t number, Text& text);
  void judge(const Favourites& favourites, size_t depth, int32_t token);
  static Start start_after(const Start& earlier, const Text& text, const Verified& tree, int64_t node,
                           int64_t position);

  // Calls work(row, worker) for each row, on several threads if there are many. Returns how many it used.
  template <typename Work>
  int each_row(int64_t rows, int threads, Work work);

  const NgramIndex& counts_;
  Memory& memory_;
  std::vector<Worker> workers_;
  std::unordered_map<int64_t, Text> texts_;
  std::array<Trial, kTrialLevels> trials_;
};

}  // namespace onlinespec

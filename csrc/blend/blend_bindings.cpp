// The blend drafter's classes. As with the n-gram index, the GIL is what makes them safe to share between threads.
#include <pybind11/stl.h>

#include "../drafter_bindings.h"
#include "blender.h"

namespace onlinespec {
namespace {

constexpr DType bf16 = DType::bf16;

NetworkViews network_views(Buffers& buffers, const py::dict& arrays) {
  const auto read = [&](const char* name, DType dtype, Shape shape) {
    return buffers.read(name, arrays[name], dtype, shape);
  };
  const View contract = read("contract", bf16, {any, any}), frequent = read("frequent", i64, {any});
  const int64_t width = contract.shape[0], inner = contract.shape[1], count = frequent.shape[0];
  require(width % cpu::kDotStep == 0 && inner % cpu::kDotStep == 0, "the network's widths must be multiples of 32");
  return {read("tokens", bf16, {any, kEmbeddingSize}),
          read("embed", bf16, {width, kEmbeddingSize}),
          read("expand", bf16, {2 * inner, width}),
          contract,
          read("query", bf16, {kEmbeddingSize + kUnits, width}),
          read("judge", f32, {2 * kClues + 1, kUnits}),
          read("verdicts", f32, {4, kUnits}),
          frequent,
          read("frequent_rows", bf16, {count, kEmbeddingSize}),
          read("frequent_prior", f32, {count})};
}

// Holds the network's arrays for as long as it reads them.
class BoundBlender : Buffers, public Blender {
 public:
  BoundBlender(const NgramIndex& counts, Memory& memory, const py::dict& arrays, const std::string& instruction_set)
      : Blender(counts, memory, network_views(*this, arrays), cpu::kernels_for(instruction_set)) {}
};

template <typename Item>
py::bytearray bytes_of(const std::vector<Item>& items) {
  return py::bytearray(reinterpret_cast<const char*>(items.data()), items.size() * sizeof(Item));
}

}  // namespace

void bind_blend(py::module_& module) {
  module.attr("CLUES") = int(kClues);
  module.attr("CLUE_UNIT") = kClueUnit;
  module.attr("ODDS_RANGE") = kOddsRange;
  module.attr("CANDIDATES") = kCandidates;
  module.attr("LIKELY_TOKENS") = kLikelyTokens;
  module.attr("EVIDENCE_DEPTHS") = kEvidenceDepths;
  module.attr("JUDGE_UNITS") = kUnits;
  module.attr("EMBEDDING_SIZE") = kEmbeddingSize;

  py::class_<Memory>(module, "Memory")
      .def(py::init([](int64_t positions, int64_t key_size, const std::string& instruction_set) {
        require(key_size > 0 && key_size <= 4096 && key_size % cpu::kDotStep == 0, "a key has a multiple of 32 items");
        return Memory(positions, key_size, cpu::kernels_for(instruction_set));
      }))
      .def_property_readonly("positions", &Memory::positions)
      .def("remember",
           [](Memory& memory, const std::vector<int32_t>& prompt, const std::vector<int32_t>& answer, Array keys) {
             Buffers buffers;
             const View known = buffers.read("keys", keys, bf16, {int64_t(answer.size()), memory.key_size()});
             KeyedText text;
             for (const int32_t token : prompt) memory.append(text, token, nullptr);
             for (size_t i = 0; i < answer.size(); ++i) memory.append(text, answer[i], known.at<BFloat16>(i));
             require(*std::min_element(text.tokens.begin(), text.tokens.end()) >= 0, "a token must not be negative");
             memory.remember(text, {int64_t(prompt.size()), int64_t(text.tokens.size())});
           })
      .def("texts", &Memory::texts)
      .def("dump", [](const Memory& memory) { return bytes_of(memory.dump()); })
      .def("load", [](Memory& memory, const py::bytes& bytes, int64_t vocabulary) {
        const std::string_view view = bytes;
        memory.load(view.data(), view.size(), vocabulary);
      });

  py::class_<BoundBlender>(module, "Blender")
      .def(py::init<const NgramIndex&, Memory&, const py::dict&, const std::string&>(), py::keep_alive<1, 2>(),
           py::keep_alive<1, 3>())
      .def("open",
           [](BoundBlender& blender, int64_t text, const std::vector<int64_t>& tokens, Array projected,
              float temperature) {
             Buffers buffers;
             blender.open(text, tokens,
                          buffers.maybe_read("projected", projected, bf16, {any, blender.projected_size()}),
                          temperature);
           })
      .def("close",
           [](BoundBlender& blender, int64_t text, int64_t begin, int64_t end) { blender.close(text, {begin, end}); })
      .def("propose",
           [](BoundBlender& blender, const std::vector<int64_t>& texts, Array tokens, Array parents,
              Array probabilities, int64_t max_depth, int64_t levels, int64_t network_nodes, int threads) {
             Buffers buffers;
             const TreeViews tree = tree_views(buffers, tokens, parents, probabilities, texts.size());
             blender.propose(texts, tree, max_depth, levels, network_nodes, threads);
           })
      .def("advance",
           [](BoundBlender& blender, const std::vector<int64_t>& texts, Array tokens, Array parents, Array top_ids,
              Array top_logprobs, Array projected, const std::vector<std::vector<int64_t>>& paths,
              const std::vector<std::vector<int64_t>>& emitted, int threads) {
             Buffers buffers;
             const int64_t rows = texts.size();
             const View top = buffers.read("top_ids", top_ids, i64, {rows, any, any});
             const int64_t nodes = top.shape[1];
             blender.advance(
                 texts,
                 {buffers.read("tokens", tokens, i64, {rows, nodes}),
                  buffers.read("parents", parents, i64, {rows, nodes}), top,
                  buffers.read("top_logprobs", top_logprobs, f32, {rows, nodes, top.shape[2]}),
                  buffers.read("projected", projected, bf16, {rows, nodes, blender.projected_size()}), paths, emitted},
                 threads);
           })
      .def("observe",
           [](BoundBlender& blender, int64_t text, Array tokens, Array parents, Array top_ids, Array top_logprobs,
              const std::vector<int64_t>& path, bool takes_evidence) {
             Buffers buffers;
             const View top = buffers.read("top_ids", top_ids, i64, {any, any});
             const int64_t nodes = top.shape[0];
             const Verified tree{buffers.read("tokens", tokens, i64, {nodes}),
                                 buffers.read("parents", parents, i64, {nodes}), top,
                                 buffers.read("top_logprobs", top_logprobs, f32, {nodes, top.shape[1]})};
             blender.observe(text, tree, path, takes_evidence);
           })
      .def("evidence", [](const BoundBlender& blender, int64_t text) { return bytes_of(blender.evidence(text)); })
      .def("keys", [](const BoundBlender& blender, int64_t text) { return bytes_of(blender.keyed(text).keys); })
      .def("take_trials", [](BoundBlender& blender) {
        std::vector<std::tuple<int64_t, int64_t, int64_t, int64_t, double>> rows;
        for (const Trial& each : blender.take_trials())
          rows.emplace_back(each.judged, each.clues_over_counts, each.network_judged, each.network_over_clues,
                            each.seconds);
        return rows;
      });
}

}  // namespace onlinespec

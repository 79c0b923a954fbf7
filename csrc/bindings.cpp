// The extension module. Shapes are checked here; indices are checked by each kernel as it reads them.
#include <pybind11/stl.h>

#include <cstring>

#include "cpu/kernels.h"
#include "drafter_bindings.h"
#include "kv_cache.h"
#include "ngram_index.h"
#include "threads.h"

namespace onlinespec {
namespace {

Packing packing_numbered(int number) {
  require(number >= 0 && number < kPackings, "unknown packing");
  return Packing(number);
}

// Each method appends one kernel call; run() executes them all, as often as it is called.
class Program : Buffers {
 public:
  explicit Program(const std::string& instruction_set) : kernels_(cpu::kernels_for(instruction_set)) {}

  void run(int threads) {
    require(threads >= 1 && threads <= 4096, "the thread count must be between 1 and 4096");
    sealed_ = true;  // other Python threads run from here on, and must not grow the list
    py::gil_scoped_release unlocked;
    run_tasks(tasks_, threads);
  }

  // A weight, a bias and an output follow for each projection.
  void linear(Array x, const py::args& projections) {
    const int count = projections.size() / 3;
    require(projections.size() % 3 == 0 && count >= 1 && count <= cpu::kMostProjections,
            "give one to three projections");
    cpu::LinearArgs args{read("x", x, kAnyFloat, {any, any}), {}, count};
    for (int i = 0; i < count; ++i) {
      const View w = read("weight", projections[3 * i], args.x.dtype, {any, args.x.shape[1]});
      args.projections[i] = {w, maybe_read("bias", projections[3 * i + 1], w.dtype, {w.shape[0]}),
                             write("out", projections[3 * i + 2], w.dtype, {args.x.shape[0], w.shape[0]})};
    }
    add(kernels_.linear(args));
  }

  // Panels, a packing, a bias and an output follow for each projection.
  void packed_linear(Array x, Array order, const py::args& projections) {
    const int count = projections.size() / 4;
    require(projections.size() % 4 == 0 && count >= 1 && count <= cpu::kMostProjections,
            "give one to three projections");
    cpu::PackedArgs args{{read("x", x, kAnyFloat, {any, any}), {}, count}, {}, {}};
    for (int i = 0; i < count; ++i) {
      const View out = write("out", projections[4 * i + 3], args.x.dtype, {args.x.shape[0], any});
      const Packing packing = args.packings[i] = packing_numbered(projections[4 * i + 1].cast<int>());
      require(format_of(packing).is_float() == format_of(args.packings[0]).is_float(), "floats and codes do not mix");
      args.projections[i] = {panels_of(projections[4 * i], packing, out.shape[1], args.x.shape[1]),
                             maybe_read("bias", projections[4 * i + 2], out.dtype, {out.shape[1]}), out};
    }
    args.order = maybe_read("order", order, i64, {args.x.shape[1] / kBlockInputs});
    add(kernels_.packed_linear(args));
  }

  void pack(Array blocks, int number, Array panels) {
    const Packing packing = packing_numbered(number);
    const View rows = read("blocks", blocks, DType::u8, {any, any});
    require(rows.shape[1] % gguf_block_bytes(packing) == 0, "a row must hold whole blocks");
    const int64_t inputs = rows.shape[1] / gguf_block_bytes(packing) * format_of(packing).record_inputs();
    add(onlinespec::pack(
        rows, packing,
        write("panels", panels, DType::u8, {ceil_div(rows.shape[0], kPanelOutputs), panel_bytes(packing, inputs)})));
  }

  void unpack_rows(Array panels, int number, int64_t outputs, Array order, Array ids, Array out) {
    require(outputs >= 1 && outputs <= INT32_MAX, "the number of outputs is out of range");
    const View rows = write("out", out, kAnyFloat, {any, any});
    const Packing packing = packing_numbered(number);
    add(kernels_.unpack_rows({panels_of(panels, packing, outputs, rows.shape[1]),
                              maybe_read("order", order, i64, {rows.shape[1] / kBlockInputs}),
                              read("ids", ids, i64, {rows.shape[0]}), rows, packing, outputs}));
  }

  void route(Array logits, Array bias, Array scales, Array ancestors, Array experts, Array weights, bool is_sigmoid,
             bool normalises, float eps, float factor) {
    const View z = read("logits", logits, kAnyFloat, {any, any});
    const View chosen = write("experts", experts, i64, {z.shape[0], any});
    const View trees = maybe_read("ancestors", ancestors, i64, {any, any});
    require(chosen.shape[1] <= z.shape[1], "k must not exceed the number of experts");
    require(!trees || trees.shape[0] * trees.shape[1] == z.shape[0], "ancestors must have an item for each token");
    add(kernels_.route({z, maybe_read("bias", bias, kAnyFloat, {z.shape[1]}),
                        maybe_read("scales", scales, kAnyFloat, {z.shape[1]}), trees, chosen,
                        write("weights", weights, f32, {z.shape[0], chosen.shape[1]}), is_sigmoid, normalises, eps,
                        factor}));
  }

  void permute(Array x, Array experts, Array rows, Array places, Array starts) {
    const View input = read("x", x, kAnyFloat, {any, any}),
               chosen = read("experts", experts, i64, {input.shape[0], any});
    const int64_t tokens = input.shape[0], k = chosen.shape[1];
    add(kernels_.permute({input, chosen, write("rows", rows, input.dtype, {tokens * k, input.shape[1]}),
                          write("places", places, i64, {tokens, k}), write("starts", starts, i64, {any})}));
  }

  // A packing of -1 stands for plain weights.
  void grouped_linear(Array x, Array starts, Array weights, int number, bool is_transposed, Array bias, Array out) {
    cpu::GroupedArgs args{read("x", x, kAnyFloat, {any, any}), read("starts", starts, i64, {any})};
    args.out = write("out", out, args.x.dtype, {args.x.shape[0], any});
    const int64_t experts = args.starts.shape[0] - 1, inputs = args.x.shape[1], outputs = args.out.shape[1];
    args.bias = maybe_read("bias", bias, args.x.dtype, {experts, outputs});
    if (number >= 0) {
      args.packing = packing_numbered(number);
      args.weights = read("panels", weights, DType::u8,
                          {experts, ceil_div(outputs, kPanelOutputs), panel_bytes(*args.packing, inputs)});
    } else {
      args.is_transposed = is_transposed;
      args.weights = read("weights", weights, args.x.dtype,
                          {experts, is_transposed ? inputs : outputs, is_transposed ? outputs : inputs});
    }
    add(kernels_.grouped_linear(args));
  }

  void combine(Array rows, Array places, Array weights, Array shared, Array shared_gate, Array out) {
    const View result = write("out", out, kAnyFloat, {any, any});
    const int64_t tokens = result.shape[0], size = result.shape[1];
    const View found = read("places", places, i64, {tokens, any});
    require(shared.is_none() == shared_gate.is_none(), "give both a shared expert's output and its gate, or neither");
    add(kernels_.combine({read("rows", rows, result.dtype, {any, size}), found,
                          read("weights", weights, f32, {tokens, found.shape[1]}),
                          maybe_read("shared", shared, result.dtype, {tokens, size}),
                          maybe_read("shared_gate", shared_gate, result.dtype, {tokens, 1}), result}));
  }

  void clamped_swiglu(Array pairs, Array out, float alpha, float limit) {
    const View result = write("out", out, kAnyFloat, {any, any});
    add(kernels_.clamped_swiglu(
        {read("pairs", pairs, result.dtype, {result.shape[0], 2 * result.shape[1]}), result, alpha, limit}));
  }

  // A down matrix, an up matrix, a scale and an output follow for each update.
  void add_low_rank(Array x, Array middle, const py::args& updates) {
    const int count = updates.size() / 4;
    require(updates.size() % 4 == 0 && count >= 1 && count <= cpu::kMostProjections, "give one to three updates");
    cpu::LowRankArgs args{read("x", x, kAnyFloat, {any, any}), {}, {}, count};
    int64_t ranks = 0;
    for (int i = 0; i < count; ++i) {
      const View down = read("down", updates[4 * i], kAnyFloat, {any, args.x.shape[1]});
      const View up = read("up", updates[4 * i + 1], down.dtype, {any, down.shape[0]});
      args.updates[i] = {down, up, write("out", updates[4 * i + 3], args.x.dtype, {args.x.shape[0], up.shape[0]}),
                         updates[4 * i + 2].cast<float>()};
      ranks += down.shape[0];
    }
    args.middle = write("middle", middle, f32, {args.x.shape[0], ranks});
    add(kernels_.add_low_rank(args));
  }

  void rms_norm(Array x, Array residual, Array weight, Array out, float eps, float offset) {
    const View input = read("x", x, kAnyFloat, {any, any});
    const Shape shape = {input.shape[0], input.shape[1]};
    add(kernels_.rms_norm({input, maybe_write("residual", residual, input.dtype, shape),
                           maybe_read("weight", weight, input.dtype, {input.shape[1]}),
                           write("out", out, input.dtype, shape), eps, offset}));
  }

  void swiglu(Array gate, Array up, Array out, int activation) {
    require(activation >= 0 && activation <= int(cpu::Activation::identity), "unknown activation");
    const View input = read("gate", gate, kAnyFloat, {any, any});
    const Shape shape = {input.shape[0], input.shape[1]};
    add(kernels_.swiglu({input, read("up", up, input.dtype, shape), write("out", out, input.dtype, shape),
                         cpu::Activation(activation)}));
  }

  void scale_add(Array x, Array added, Array gain, Array out, float factor, float cap) {
    const View input = read("x", x, kAnyFloat, {any, any});
    const Shape shape = {input.shape[0], input.shape[1]};
    add(kernels_.scale_add({input, maybe_read("added", added, kAnyFloat, shape),
                            maybe_read("gain", gain, kAnyFloat, {1}), write("out", out, kAnyFloat, shape), factor,
                            cap}));
  }

  void tree_conv(Array x, Array weight, Array bias, Array history, Array slots, Array ancestors, Array out, bool silu) {
    const View input = read("x", x, kAnyFloat, {any, any, any});
    const int64_t channels = input.shape[2];
    const View past = read("history", history, input.dtype, {any, any, channels});
    add(kernels_.tree_conv({input, write("out", out, input.dtype, {input.shape[0], input.shape[1], channels}),
                            read("weight", weight, input.dtype, {channels * past.shape[1]}),
                            maybe_read("bias", bias, input.dtype, {channels}), past,
                            walk_for(input, slots, ancestors, py::none(), py::none()), silu}));
  }

  void commit_history(Array x, Array history, Array slots, Array path, Array counts) {
    const View input = read("x", x, kAnyFloat, {any, any, any});
    add(onlinespec::commit_history(input, write("history", history, input.dtype, {any, any, input.shape[2]}),
                                   walk_for(input, slots, py::none(), path, counts)));
  }

  void gated_delta(Array query, Array key, Array value, Array a, Array b, Array a_log, Array dt_bias, Array states,
                   Array slots, Array ancestors, Array path, Array counts, Array out) {
    const View q = read("query", query, kAnyFloat, {any, any, any, any});
    const int64_t batch = q.shape[0], nodes = q.shape[1];
    const View v = read("value", value, q.dtype, {batch, nodes, any, any});
    const int64_t heads = v.shape[2];
    require(heads % q.shape[2] == 0, "the key heads must divide the value heads");
    require(path.is_none() || (out.is_none() && ancestors.is_none()), "a path goes with neither a tree nor an output");
    add(kernels_.gated_delta({q, read("key", key, q.dtype, {batch, nodes, q.shape[2], q.shape[3]}), v,
                              maybe_write("out", out, q.dtype, {batch, nodes, heads, v.shape[3]}),
                              read("a", a, q.dtype, {batch, nodes, heads}),
                              read("b", b, q.dtype, {batch, nodes, heads}), read("a_log", a_log, kAnyFloat, {heads}),
                              read("dt_bias", dt_bias, kAnyFloat, {heads}),
                              write("states", states, f32, {any, heads, q.shape[3], v.shape[3]}),
                              walk_for(q, slots, ancestors, path, counts)}));
  }

  void rope_and_cache(Array query, Array key, Array value, Array cos, Array sin, Array keys, Array values,
                      Array lengths, Array ancestors, Array table) {
    const View q = write("query", query, kAnyFloat, {any, any, any, any});
    require(q.shape[3] % 2 == 0, "the head size must be even");
    const cpu::CacheArgs cache = cache_for(q, keys, values, lengths, ancestors, table);
    const Shape shape = {q.shape[0], q.shape[1], cache.keys.shape[1], q.shape[3]};
    const View cosines = read("cos", cos, f32, {any, any});
    require(2 * cosines.shape[1] <= q.shape[3], "cos must be at most half as wide as a head");
    require(key.is_none() == value.is_none(), "give both a key and a value, or neither");
    add(kernels_.rope_and_cache({q, maybe_read("key", key, q.dtype, shape), maybe_read("value", value, q.dtype, shape),
                                 cosines, read("sin", sin, f32, {cosines.shape[0], cosines.shape[1]}), cache}));
  }

  void tree_attention(Array query, Array keys, Array values, Array lengths, Array ancestors, Array out, float scale,
                      int64_t window, Array table, Array sinks) {
    const View q = read("query", query, kAnyFloat, {any, any, any, any});
    require(window >= 0, "the window must not be negative");
    require(q.shape[3] <= 4096, "the head size must be at most 4096");
    add(kernels_.tree_attention({q, write("out", out, q.dtype, {q.shape[0], q.shape[1], q.shape[2], q.shape[3]}),
                                 cache_for(q, keys, values, lengths, ancestors, table), scale, window,
                                 maybe_read("sinks", sinks, kAnyFloat, {q.shape[2]})}));
  }

  void verify(Array logits, Array tokens, Array parents, Array draft_probs, Array temperature, Array top_k, Array top_p,
              Array seeds, Array positions, Array verdict, Array min_p, Array repetition, Array presence,
              Array frequency, Array repetition_start, Array answer_start, Array text, Array table, Array masks) {
    const View z = read("logits", logits, kAnyFloat, {any, any, any});
    const int64_t batch = z.shape[0], nodes = z.shape[1];
    cpu::PenaltyArgs penalties{};
    if (!text.is_none()) {
      const View history = read("text", text, i64, {any, any});
      penalties = {read("repetition", repetition, f32, {batch}),
                   read("presence", presence, f32, {batch}),
                   read("frequency", frequency, f32, {batch}),
                   read("repetition_start", repetition_start, i64, {batch}),
                   read("answer_start", answer_start, i64, {batch}),
                   history,
                   page_map(table, batch, history.shape[0], history.shape[1])};
    }
    add(kernels_.verify({z, read("tokens", tokens, i64, {batch, nodes}), read("parents", parents, i64, {batch, nodes}),
                         maybe_read("draft_probs", draft_probs, f32, {batch, nodes - 1, z.shape[2]}),
                         read("temperature", temperature, f32, {batch}), read("top_k", top_k, i64, {batch}),
                         read("top_p", top_p, f32, {batch}), read("seeds", seeds, i64, {batch}),
                         read("positions", positions, i64, {batch}),
                         write("verdict", verdict, i64, {batch, 2 + 2 * nodes}),
                         maybe_read("min_p", min_p, f32, {batch}), penalties,
                         maybe_read("masks", masks, DType::u8, {batch, nodes, ceil_div(z.shape[2], 8)})}));
  }

  void distill_loss(Array logits, Array target_logits, Array labels, Array weights, Array loss, Array acceptance,
                    Array grad) {
    require(target_logits.is_none() != labels.is_none(), "give either target logits or labels");
    const View z = read("logits", logits, kAnyFloat, {any, any});
    const Shape shape = {z.shape[0], z.shape[1]}, rows = {z.shape[0]};
    add(kernels_.distill_loss({z, maybe_read("target", target_logits, kAnyFloat, shape),
                               maybe_read("labels", labels, i64, rows), read("weights", weights, f32, rows),
                               write("loss", loss, f32, rows), write("acceptance", acceptance, f32, rows),
                               maybe_write("grad", grad, z.dtype, shape)}));
  }

  void blend_loss(Array queries, Array frequent, Array judge, Array verdicts, Array evidence, Array labels,
                  Array shares, Array weights, Array table, Array slots, Array loss, Array queries_grad,
                  Array frequent_grad, Array judge_grad, Array verdicts_grad) {
    static_assert(sizeof(Candidates) % 8 == 0);
    const View logits = read("frequent", frequent, f32, {any, any}), losses = write("loss", loss, f32, {any});
    const int64_t nodes = logits.shape[0], parts = losses.shape[0], width = kEmbeddingSize + kUnits,
                  rules = 2 * kClues + 1;
    const View tokens = read("labels", labels, i64, {nodes, any});
    const View rows = read("table", table, DType::bf16, {any, kEmbeddingSize});
    add(kernels_.blend_loss(
        {read("queries", queries, f32, {nodes, width}), logits, read("judge", judge, f32, {rules, kUnits}),
         read("verdicts", verdicts, f32, {4, kUnits}), read("evidence", evidence, i64, {nodes, sizeof(Candidates) / 8}),
         tokens, read("shares", shares, f32, {nodes, tokens.shape[1]}), read("weights", weights, f32, {nodes}), rows,
         read("slots", slots, i64, {rows.shape[0]}), losses, write("queries_grad", queries_grad, f32, {nodes, width}),
         write("frequent_grad", frequent_grad, f32, {nodes, logits.shape[1]}),
         write("judge_grad", judge_grad, f32, {parts, rules, kUnits}),
         write("verdicts_grad", verdicts_grad, f32, {parts, 4, kUnits})}));
  }

  void top_tokens(Array logits, Array ids, Array logprobs) {
    const View z = read("logits", logits, kAnyFloat, {any, any}), top = write("ids", ids, i64, {z.shape[0], any});
    require(top.shape[1] <= z.shape[1], "k must not exceed the vocabulary");
    add(kernels_.top_tokens({z, top, write("logprobs", logprobs, f32, {top.shape[0], top.shape[1]})}));
  }

  void descend(Array weights, Array grad, Array moments, Array ahead, Array hyperparameters) {
    const View w = write("weights", weights, f32, {any});
    add(kernels_.descend(
        {w, read("grad", grad, f32, {w.shape[0]}), maybe_write("moments", moments, f32, {2, w.shape[0]}),
         maybe_write("ahead", ahead, f32, {w.shape[0]}), read("hyperparameters", hyperparameters, f32, {8})}));
  }

  void checksum(Array values, Array out) {
    add(kernels_.checksum({read("values", values, kAnyFloat, {any}), write("out", out, i64, {1})}));
  }

  void tree_ancestors(Array parents, Array ancestors) {
    const View tree = tree_shaped("parents", parents, any);
    add(onlinespec::tree_ancestors(tree, write("ancestors", ancestors, i64, {tree.shape[0], tree.shape[1]})));
  }

  void commit_path(Array entries, Array lengths, Array path, Array counts, Array table) {
    const View cache = write("entries", entries, kAnyFloat, {any, any, any, any, any});
    const View held = write("lengths", lengths, i64, {any});
    const int64_t batch = held.shape[0];
    add(onlinespec::commit_path(cache, page_map(table, batch, cache.shape[1], cache.shape[3]), held,
                                tree_shaped("path", path, batch), read("counts", counts, i64, {batch})));
  }

  void append_path(Array verdict, Array lengths, Array ends, Array text, Array features, Array node_features,
                   Array counts, Array table) {
    require(features.is_none() == node_features.is_none(), "give both features and node features, or neither");
    const View packed = read("verdict", verdict, i64, {any, any});
    const int64_t batch = packed.shape[0], nodes = packed.shape[1] / 2 - 1;
    const View tokens = write("text", text, i64, {any, any});
    const View kept = maybe_write("features", features, kAnyFloat, {tokens.shape[0], tokens.shape[1], any});
    require(nodes >= 1, "a verdict has at least one node");
    add(onlinespec::append_path(packed, read("lengths", lengths, i64, {batch}), read("ends", ends, i64, {batch}),
                                page_map(table, batch, tokens.shape[0], tokens.shape[1]), tokens, kept,
                                maybe_read("node_features", node_features, kept.dtype, {batch, nodes, kept.shape[2]}),
                                write("counts", counts, i64, {batch})));
  }

  void copy_rows(Array source, Array out) {
    const View from = read("source", source, kAnyFloat, {any, any});
    const View to = write("out", out, from.dtype, {from.shape[0], from.shape[1]});
    add({[=](const Team& team) {
      const Range rows = team.share(from.shape[0]);
      for (int64_t row = rows.begin; row < rows.end; ++row)
        std::memmove(to.at(row), from.at(row), from.shape[1] * item_size(from.dtype));
    }});
  }

 private:
  void add(Task task) {
    require(!sealed_, "a program cannot grow after it has run");
    tasks_.push_back(std::move(task));
  }

  static int64_t panel_bytes(Packing packing, int64_t inputs) {
    const PackedFormat format = format_of(packing);
    require(inputs % format.record_inputs() == 0, "the inputs must fill whole blocks");
    return inputs / format.record_inputs() * format.record_bytes();
  }

  View panels_of(Array panels, Packing packing, int64_t outputs, int64_t inputs) {
    return read("panels", panels, DType::u8, {ceil_div(outputs, kPanelOutputs), panel_bytes(packing, inputs)});
  }

  View tree_shaped(const char* name, Array array, int64_t batch) {
    const View view = read(name, array, i64, {batch, any});
    require(view.shape[1] <= kMaxTreeNodes, "a tree has at most 64 nodes");
    return view;
  }

  // `tokens` is [batch, nodes, ...].
  Walk walk_for(const View& tokens, Array slots, Array ancestors, Array path, Array counts) {
    const int64_t batch = tokens.shape[0], nodes = tokens.shape[1];
    require(ancestors.is_none() || nodes <= kMaxTreeNodes, "a tree has at most 64 nodes");
    require(path.is_none() == counts.is_none(), "give both a path and its counts, or neither");
    return {read("slots", slots, i64, {batch}), maybe_read("ancestors", ancestors, i64, {batch, nodes}),
            maybe_read("path", path, i64, {batch, nodes}), maybe_read("counts", counts, i64, {batch})};
  }

  PageMap page_map(Array table, int64_t batch, int64_t pages, int64_t page_size) {
    const PageMap map{maybe_read("table", table, i64, {batch, any}), pages, page_size};
    require(map.table || pages == batch, "without a table, the cache needs one page for each row");
    require(map.capacity() <= INT32_MAX - 1024, "the table is too wide");
    return map;
  }

  cpu::CacheArgs cache_for(const View& query, Array keys, Array values, Array lengths, Array ancestors, Array table) {
    const int64_t batch = query.shape[0];
    const View k = write("keys", keys, kAnyFloat, {any, any, any, query.shape[3]});
    require(k.dtype == query.dtype || query.dtype == f32, "only float32 queries go with a cache of another dtype");
    require(query.shape[2] % k.shape[1] == 0, "the KV heads must divide the query heads");
    return {k, write("values", values, k.dtype, {k.shape[0], k.shape[1], k.shape[2], k.shape[3]}),
            page_map(table, batch, k.shape[0], k.shape[2]), read("lengths", lengths, i64, {batch}),
            maybe_read("ancestors", ancestors, i64, {batch, query.shape[1]})};
  }

  const cpu::Kernels& kernels_;
  std::vector<Task> tasks_;
  bool sealed_ = false;
};

// These take microseconds and keep the GIL, which is what makes the index safe to share between threads.
void propose(const NgramIndex& index, const std::vector<int64_t>& texts, Array tokens, Array parents,
             Array probabilities, int64_t max_depth) {
  Buffers buffers;
  index.propose(texts, tree_views(buffers, tokens, parents, probabilities, texts.size()), max_depth);
}

// The probability of each token that the counts suggest after a text and then a path of drafts.
py::dict guess(const NgramIndex& index, int64_t text, const std::vector<int32_t>& path) {
  NgramIndex::Context context = index.context(text);
  for (const int32_t token : path) context = NgramIndex::pushed(context, token);
  std::vector<NgramIndex::Candidate> candidates;
  index.predict(text, context, candidates);
  py::dict guesses;
  for (const NgramIndex::Candidate& each : candidates) guesses[py::int_(each.token)] = each.probability;
  return guesses;
}

// Grows one tree from a Python function, which gets every node in order and returns its children's probabilities.
void grow_tree(Array tokens, Array parents, Array probabilities, const py::function& expand) {
  Buffers buffers;
  const TreeViews tree = tree_views(buffers, tokens, parents, probabilities, 1);
  const int64_t last = tree.tokens.shape[1] - 1;
  grow_best_first(tree, 0, 0, last + 1, [&](int64_t index, const TreeNode& node, auto offer) {
    const py::object children = expand(index, node.parent, node.token, node.probability);
    for (const auto& [token, probability] : children.cast<std::vector<std::pair<int32_t, float>>>())
      offer(token, probability);
  });
  if (const int64_t token = tree.tokens.index(0, last); token >= 0)  // which has no room for children
    expand(last, tree.parents.index(0, last), token, *tree.probabilities.at<float>(0, last));
}

void advance(NgramIndex& index, const std::vector<int64_t>& texts, const std::vector<std::vector<int64_t>>& emitted) {
  for (size_t row = 0; row < texts.size(); ++row)
    if (!emitted.at(row).empty()) index.advance(texts[row], emitted[row]);
}

void learn(NgramIndex& index, int64_t text, Array tokens, Array parents, Array top_ids, Array top_probs,
           const std::vector<int64_t>& path, const std::vector<int64_t>& emitted) {
  Buffers buffers;
  const View tree = buffers.read("tokens", tokens, i64, {any});
  const View top = buffers.read("top_ids", top_ids, i64, {tree.shape[0], any});
  index.learn(text, tree, buffers.read("parents", parents, i64, {tree.shape[0]}), top,
              buffers.read("top_probs", top_probs, f32, {top.shape[0], top.shape[1]}), path, emitted);
}

}  // namespace

PYBIND11_MODULE(_native, module) {
  module.def("instruction_sets", &cpu::instruction_sets);
  module.def("use_threads_of", &use_threads_of);
  module.def("dismiss_team", &dismiss_team, py::call_guard<py::gil_scoped_release>());

  module.def("gguf_block_bytes", [](int number) { return gguf_block_bytes(packing_numbered(number)); });

  py::class_<Program>(module, "Program")
      .def(py::init<const std::string&>())
      .def("run", &Program::run)
      .def("linear", &Program::linear)
      .def("packed_linear", &Program::packed_linear)
      .def("pack", &Program::pack)
      .def("unpack_rows", &Program::unpack_rows)
      .def("route", &Program::route)
      .def("permute", &Program::permute)
      .def("grouped_linear", &Program::grouped_linear)
      .def("combine", &Program::combine)
      .def("clamped_swiglu", &Program::clamped_swiglu)
      .def("rms_norm", &Program::rms_norm)
      .def("swiglu", &Program::swiglu)
      .def("add_low_rank", &Program::add_low_rank)
      .def("scale_add", &Program::scale_add)
      .def("tree_conv", &Program::tree_conv)
      .def("commit_history", &Program::commit_history)
      .def("gated_delta", &Program::gated_delta)
      .def("rope_and_cache", &Program::rope_and_cache)
      .def("tree_attention", &Program::tree_attention)
      .def("verify", &Program::verify)
      .def("distill_loss", &Program::distill_loss)
      .def("blend_loss", &Program::blend_loss)
      .def("top_tokens", &Program::top_tokens)
      .def("descend", &Program::descend)
      .def("checksum", &Program::checksum)
      .def("append_path", &Program::append_path)
      .def("copy_rows", &Program::copy_rows)
      .def("tree_ancestors", &Program::tree_ancestors)
      .def("commit_path", &Program::commit_path);

  py::class_<NgramIndex>(module, "NgramIndex")
      .def(py::init<int64_t, int64_t>())
      .def("open", &NgramIndex::open)
      .def("close", &NgramIndex::close)
      .def("advance", &advance)
      .def("extend", &NgramIndex::extend)
      .def("propose", &propose)
      .def("guess", &guess)
      .def("learn", &learn)
      .def("dump",
           [](NgramIndex& index) {
             const std::vector<char> bytes = index.dump();
             return py::bytearray(bytes.data(), bytes.size());
           })
      .def("load", [](NgramIndex& index, const py::bytes& bytes) {
        const std::string_view view = bytes;
        index.load(view.data(), view.size());
      });

  module.def("grow_tree", &grow_tree);
  bind_blend(module);
  bind_search(module);
}

}  // namespace onlinespec

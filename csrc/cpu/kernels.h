// Arguments of the SIMD kernels, and the table through which one instruction set's build is reached.
// The Python module of the same name documents each operation; the bindings check these shapes.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "../bfloat16.h"
#include "../blend/candidate.h"
#include "../noise.h"
#include "../packing.h"
#include "../page_map.h"
#include "../program.h"
#include "../walk.h"

namespace onlinespec::cpu {

struct Projection {
  View weight, bias, out;  // [out, in], optional [out], [rows, out]
};

constexpr int kMostProjections = 3;

struct LinearArgs {
  View x;  // [rows, in]
  Projection projections[kMostProjections];
  int count;

  const Projection* begin() const { return projections; }
  const Projection* end() const { return projections + count; }
};

// Each weight is bytes [panels, panel bytes]. Either all packings are floats, or none is.
struct PackedArgs : LinearArgs {
  Packing packings[kMostProjections];
  View order;  // optional [in / 32]: where each stored block lies in x
};

struct UnpackArgs {
  View panels, order;  // as in PackedArgs
  View ids, out;       // [rows], [rows, in]
  Packing packing;
  int64_t outputs;
};

struct RouteArgs {
  View logits;            // [tokens, experts]
  View bias, scales;      // optional [experts]
  View ancestors;         // optional [batch, nodes]
  View experts, weights;  // [tokens, k], fp32 [tokens, k]
  bool is_sigmoid, normalises;
  float eps, factor;
};

struct PermuteArgs {
  View x, experts;            // [tokens, size], [tokens, k]
  View rows, places, starts;  // [tokens * k, size], [tokens, k], [experts + 1]
};

struct GroupedArgs {
  View x, starts;  // [rows, in], [experts + 1]
  View weights;    // [experts, out, in], or if transposed [experts, in, out], or if packed [experts, panels, bytes]
  View bias, out;  // optional [experts, out], [rows, out]
  std::optional<Packing> packing;
  bool is_transposed;
};

struct CombineArgs {
  View rows, places, weights;  // [tokens * k, size], [tokens, k], fp32 [tokens, k]
  View shared, shared_gate;    // optional [tokens, size] and [tokens, 1]
  View out;                    // [tokens, size]
};

struct ClampedSwigluArgs {
  View pairs, out;  // [rows, 2 * size], [rows, size]
  float alpha, limit;
};

struct LowRank {
  View down, up, out;  // [rank, in], [out, rank], [rows, out]
  float scale;
};

struct LowRankArgs {
  View x, middle;  // [rows, in], and fp32 scratch [rows, all ranks]
  LowRank updates[kMostProjections];
  int count;
};

struct RmsNormArgs {
  View x, residual, weight, out;  // [rows, size], optional [rows, size], optional [size], [rows, size]
  float eps, offset;
};

enum class Activation { silu, gelu_tanh, sigmoid, identity };

struct SwigluArgs {
  View gate, up, out;  // [rows, size]
  Activation activation;
};

struct ScaleAddArgs {
  View x, added, gain, out;  // [rows, size], optional [rows, size], optional [1], [rows, size]
  float factor, cap;         // a cap of 0 is none
};

struct ConvArgs {
  View x, out;        // [batch, nodes, channels]
  View weight, bias;  // [channels * width], optional [channels]
  View history;       // [slots, width, channels]
  Walk walk;
  bool silu;
};

struct DeltaArgs {
  View query, key;      // [batch, nodes, key heads, key size]
  View value, out;      // [batch, nodes, value heads, value size]; no `out` with a path
  View a, b;            // [batch, nodes, value heads]
  View a_log, dt_bias;  // [value heads]
  View states;          // fp32 [slots, value heads, key size, value size]
  Walk walk;
};

// Where a pass's tokens sit in the cache.
struct CacheArgs {
  View keys, values;  // [pages, kv heads, page size, head size]
  PageMap map;
  View lengths;    // [batch]
  View ancestors;  // [batch, nodes]; left out, the tokens form a chain
};

struct RopeArgs {
  View query, key, value;  // [batch, nodes, heads or kv heads, head size]; key and value are optional
  View cos, sin;           // fp32 [positions, at most head size / 2]
  CacheArgs cache;
};

struct AttentionArgs {
  View query, out;  // [batch, nodes, heads, head size]
  CacheArgs cache;
  float scale;
  int64_t window;  // 0: none
  View sinks;      // optional [heads]
};

struct PenaltyArgs {
  View repetition, presence, frequency, repetition_start, answer_start;  // [batch]
  View text;                                                             // [pages, page size]
  PageMap pages;
};

struct VerifyArgs {
  View logits;                                       // [batch, nodes, vocabulary]
  View tokens, parents;                              // [batch, nodes]
  View draft_probs;                                  // fp32 [batch, nodes - 1, vocabulary]; selects the ratio rule
  View temperature, top_k, top_p, seeds, positions;  // [batch]
  View verdict;                                      // [batch, 2 + 2 nodes]: count, failed, path, tokens
  View min_p;                                        // optional [batch]
  PenaltyArgs penalties;                             // all empty if there are none
  View masks;  // optional [batch, nodes, vocabulary / 8]: a bit for each token that is allowed
};

struct LossArgs {
  View logits, target_logits, labels;  // [rows, vocabulary], then either [rows, vocabulary] or [rows]
  View weights, loss, acceptance;      // fp32 [rows]
  View grad;                           // optional [rows, vocabulary]; may be `logits` itself
};

// All is fp32 but for the indices and the table. The outputs must start at zero.
struct BlendLossArgs {
  View queries, frequent;                  // [nodes, kEmbeddingSize + kUnits], [nodes, frequent tokens]: logits
  View judge, verdicts;                    // [2 * kClues + 1, kUnits], [4, kUnits]
  View evidence;                           // the bytes of each node's Candidates, as int64
  View labels, shares, weights;            // [nodes, k], [nodes, k], [nodes]
  View table, slots;                       // bf16 [vocabulary, kEmbeddingSize], [vocabulary]: places among the frequent
  View loss, queries_grad, frequent_grad;  // [parts], and shaped like their inputs
  View judge_grad, verdicts_grad;          // [parts, ...]
};

struct TopTokensArgs {
  View logits, ids, logprobs;  // [rows, vocabulary], [rows, k], fp32 [rows, k]
};

struct DescendArgs {
  View weights, grad;    // fp32 [size]
  View moments;          // optional fp32 [2, size]; selects AdamW
  View ahead;            // optional fp32 [size]
  View hyperparameters;  // fp32 [8]
};

struct ChecksumArgs {
  View values, out;  // [size], [1]
};

constexpr int64_t kDotStep = 32;  // a cache line of bf16

struct Kernels {
  Task (*linear)(const LinearArgs&);
  Task (*rms_norm)(const RmsNormArgs&);
  Task (*swiglu)(const SwigluArgs&);
  Task (*rope_and_cache)(const RopeArgs&);
  Task (*tree_attention)(const AttentionArgs&);
  Task (*verify)(const VerifyArgs&);
  Task (*distill_loss)(const LossArgs&);
  Task (*blend_loss)(const BlendLossArgs&);
  Task (*top_tokens)(const TopTokensArgs&);
  Task (*descend)(const DescendArgs&);
  Task (*checksum)(const ChecksumArgs&);
  Task (*add_low_rank)(const LowRankArgs&);
  Task (*scale_add)(const ScaleAddArgs&);
  Task (*tree_conv)(const ConvArgs&);
  Task (*gated_delta)(const DeltaArgs&);
  Task (*packed_linear)(const PackedArgs&);
  Task (*unpack_rows)(const UnpackArgs&);
  Task (*route)(const RouteArgs&);
  Task (*permute)(const PermuteArgs&);
  Task (*grouped_linear)(const GroupedArgs&);
  Task (*combine)(const CombineArgs&);
  Task (*clamped_swiglu)(const ClampedSwigluArgs&);

  // These run at once, in the calling thread. Every `size` is a multiple of kDotStep.
  void (*dots)(const BFloat16* const* rows, int64_t count, const float* x, int64_t size, float* out);
  void (*gate)(float* gates, const float* values, int64_t size);  // gates <- silu(gates) * values
  float (*softmax_terms)(float* logits, int64_t size);            // logits <- e^(logits - largest); returns their sum
};

template <typename Args>
using Kernel = void (*)(const Args&, const Team&);

// Wraps a kernel compiled for any instruction set in a task built by baseline code.
template <typename Args>
Task make_task(Kernel<Args> kernel, const Args& args, int64_t scratch_bytes, Kernel<Args> fetch_first = nullptr) {
  Task task{[kernel, args](const Team& team) { kernel(args, team); }, scratch_bytes};
  if (fetch_first) task.fetch_first = [fetch_first, args](const Team& team) { fetch_first(args, team); };
  return task;
}

// The instruction sets that this processor and operating system allow, best first.
std::vector<std::string> instruction_sets();
const Kernels& kernels_for(const std::string& instruction_set);

}  // namespace onlinespec::cpu

// The layouts of packed weights. onlinespec_kernels/packing.py describes them.
#pragma once

#include "program.h"

namespace onlinespec {

// In the order of FORMATS in packing.py.
enum class Packing { q4_0, q4_1, q5_0, q5_1, q8_0, q4_k, q5_k, q6_k, f16, bf16, q2_k, q3_k, iq4_nl, iq4_xs, mxfp4 };
constexpr int kPackings = 15;

constexpr int64_t kPanelOutputs = 16;
constexpr int64_t kBlockInputs = 32;
constexpr int64_t kLineBytes = 4 * kPanelOutputs;  // a word for each output

// What the codes stand for: themselves, or entries of a table.
enum class Levels { even, iq4, fp4 };

struct PackedFormat {
  int bits;
  int blocks;  // in a record. If there are several, 8-bit factors refine the record's scale and minimum
  int groups;  // in a block: the stretches that have a scale of their own
  int zero;    // the code of a weight that is 0 before the minimum is added
  bool has_minimum;
  Levels levels = Levels::even;

  constexpr bool is_float() const { return bits == 16; }
  constexpr int64_t record_inputs() const { return blocks * kBlockInputs; }

  constexpr int low_bits() const { return bits < 4 ? 2 : 4; }

  // Offsets and sizes in a record, in bytes.
  constexpr int64_t minimums() const { return (is_float() ? 0 : levels == Levels::fp4 ? 1 : 2) * kPanelOutputs; }
  constexpr int64_t scale_factors() const { return minimums() + has_minimum * 2 * kPanelOutputs; }
  constexpr int64_t minimum_factors() const { return scale_factors() + (blocks > 1) * blocks * groups * kPanelOutputs; }
  constexpr int64_t codes() const {
    return minimum_factors() + (blocks > 1 && groups == 1) * blocks * has_minimum * kPanelOutputs;
  }
  constexpr int64_t block_bytes() const { return bits * kLineBytes; }
  constexpr int64_t record_bytes() const { return codes() + blocks * block_bytes(); }
};

constexpr PackedFormat kPackedFormats[kPackings] = {{4, 1, 1, 8, false},
                                                    {4, 1, 1, 0, true},
                                                    {5, 1, 1, 16, false},
                                                    {5, 1, 1, 0, true},
                                                    {8, 1, 1, 0, false},
                                                    {4, 8, 1, 0, true},
                                                    {5, 8, 1, 0, true},
                                                    {6, 8, 2, 32, false},
                                                    {16, 1, 1, 0, false},
                                                    {16, 1, 1, 0, false},
                                                    {2, 8, 2, 0, true},
                                                    {3, 8, 2, 4, false},
                                                    {4, 1, 1, 0, false, Levels::iq4},
                                                    {4, 8, 1, 0, false, Levels::iq4},
                                                    {4, 1, 1, 0, false, Levels::fp4}};

constexpr PackedFormat format_of(Packing packing) { return kPackedFormats[int(packing)]; }

int64_t gguf_block_bytes(Packing packing);

// Writes panels [panels, panel bytes] from GGUF's blocks [outputs, row bytes].
Task pack(const View& blocks, Packing packing, const View& panels);

}  // namespace onlinespec

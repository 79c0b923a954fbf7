// Rearranges GGUF's blocks into panels. No value changes.
#include "packing.h"

#include <cstring>
#include <utility>

namespace onlinespec {
namespace {

// Where the fields of one of GGUF's blocks start. It holds as many inputs as a record.
struct GgufBlock {
  int bytes, scale, minimum, factors, low, high;
};

constexpr GgufBlock kGgufBlocks[kPackings] = {
    {18, 0, 0, 0, 2, 0},         // Q4_0
    {20, 0, 2, 0, 4, 0},         // Q4_1
    {22, 0, 0, 0, 6, 2},         // Q5_0
    {24, 0, 2, 0, 8, 4},         // Q5_1
    {34, 0, 0, 0, 2, 0},         // Q8_0
    {144, 0, 2, 4, 16, 0},       // Q4_K
    {176, 0, 2, 4, 48, 16},      // Q5_K
    {210, 208, 0, 192, 0, 128},  // Q6_K
    {64, 0, 0, 0, 0, 0},         // F16
    {64, 0, 0, 0, 0, 0},         // BF16
    {84, 80, 82, 0, 16, 0},      // Q2_K
    {110, 108, 0, 96, 32, 0},    // Q3_K
    {18, 0, 0, 0, 2, 0},         // IQ4_NL
    {136, 0, 0, 2, 8, 0},        // IQ4_XS
    {17, 0, 0, 0, 1, 0},         // MXFP4
};

// Takes `bits` bits of each of four bytes, from bit `from` on.
constexpr uint32_t field(uint32_t word, int from, int bits) { return word >> from & 0x01010101 * ((1 << bits) - 1); }

// The codes of four inputs, a byte each, from the `block`-th 32 of a GGUF block.
template <Packing packing>
inline uint32_t gguf_quad(const uint8_t* source, int block, int quad) {
  constexpr PackedFormat format = format_of(packing);
  constexpr GgufBlock at = kGgufBlocks[int(packing)];
  const auto word = [&](int offset) {
    uint32_t value;
    return std::memcpy(&value, source + offset, 4), value;
  };
  if constexpr (format.bits == 8) {
    return word(at.low + 4 * quad);
  } else if constexpr (format.blocks == 1 || packing == Packing::iq4_xs) {
    const uint32_t low = field(word(at.low + 16 * block + quad % 4 * 4), quad / 4 * 4, 4);
    // The product puts each of four bits at the bottom of a byte.
    return format.bits == 4 ? low : low | field((word(at.high) >> 4 * quad & 15) * 0x00204081, 0, 1) << 4;
  } else if constexpr (format.bits == 6) {
    return field(word(at.low + block / 4 * 64 + block % 2 * 32 + 4 * quad), block % 4 / 2 * 4, 4) |
           field(word(at.high + block / 4 * 32 + 4 * quad), block % 4 * 2, 2) << 4;
  } else {  // each of 32 bytes has a code of each of the next blocks
    constexpr int bits = format.low_bits(), sharing = 8 / bits;
    const uint32_t low = field(word(at.low + block / sharing * 32 + 4 * quad), block % sharing * bits, bits);
    return format.bits == bits ? low : low | field(word(at.high + 4 * quad), block, 1) << bits;
  }
}

// The record's n-th factor, counting on from those of the scales to those of the minimums. Some have six bits in GGUF.
template <Packing packing>
inline uint8_t gguf_factor(const uint8_t* bytes, int n) {
  if constexpr (packing == Packing::q4_k || packing == Packing::q5_k) {
    const int kind = n / 8, own = bytes[4 * kind + n % 4];
    return n % 8 < 4 ? own & 63 : (bytes[8 + n % 4] >> 4 * kind & 15) | own >> 6 << 4;
  }
  if constexpr (packing == Packing::q3_k)
    return ((bytes[n % 8] >> n / 8 * 4 & 15) | (bytes[8 + n % 4] >> n / 4 * 2 & 3) << 4) - 32;
  if constexpr (packing == Packing::iq4_xs)
    return ((bytes[2 + n / 2] >> n % 2 * 4 & 15) | (bytes[n / 4] >> n % 4 * 2 & 3) << 4) - 32;
  return bytes[n];
}

// Writes one output's part of a record.
template <Packing packing>
void pack_block(const uint8_t* __restrict source, uint8_t* __restrict record, int output) {
  constexpr PackedFormat format = format_of(packing);
  constexpr GgufBlock at = kGgufBlocks[int(packing)];
  const auto put = [&](int64_t start, int item, const void* value, int size) {
    std::memcpy(record + start + (item * kPanelOutputs + output) * size, value, size);
  };
  if constexpr (format.is_float()) {
    for (int input = 0; input < kBlockInputs; ++input) put(0, input, source + 2 * input, 2);
  } else {
    put(0, 0, source + at.scale, format.minimums() / kPanelOutputs);
    if (format.has_minimum) put(format.minimums(), 0, source + at.minimum, 2);
    constexpr int factors = (format.codes() - format.scale_factors()) / kPanelOutputs;
#pragma GCC unroll 16
    for (int n = 0; n < factors; ++n) {
      const uint8_t factor = gguf_factor<packing>(source + at.factors, n);
      put(format.scale_factors(), n, &factor, 1);
    }
    constexpr int low = format.bits == 8 ? 8 : format.low_bits(), high = format.bits - low;
    for (int block = 0; block < format.blocks; ++block) {
      uint32_t lines[format.bits] = {};
#pragma GCC unroll 8
      for (int quad = 0; quad < 8; ++quad) {
        const uint32_t codes = gguf_quad<packing>(source, block, quad);
        lines[quad % low] |= low == 8 ? codes : field(codes, 0, low % 8) << quad / low * low;
        if constexpr (high > 0) lines[low + quad * high / 8] |= field(codes, low, high) << quad * high % 8;
      }
#pragma GCC unroll 8
      for (int line = 0; line < format.bits; ++line) put(format.codes(), block * format.bits + line, &lines[line], 4);
    }
  }
}

template <Packing packing>
void pack_panels(const View& blocks, const View& panels, const Team& team) {
  constexpr int64_t block_bytes = kGgufBlocks[int(packing)].bytes, record_bytes = format_of(packing).record_bytes();
  const Range share = team.share(panels.shape[0]);
  for (int64_t panel = share.begin; panel < share.end; ++panel) {
    const int64_t first = panel * kPanelOutputs, outputs = std::min(kPanelOutputs, blocks.shape[0] - first);
    if (outputs < kPanelOutputs) std::memset(panels.at(panel), 0, panels.shape[1]);
    for (int output = 0; output < outputs; ++output)
      for (int64_t record = 0; record < blocks.shape[1] / block_bytes; ++record)
        pack_block<packing>(blocks.at<uint8_t>(first + output, record * block_bytes),
                            panels.at<uint8_t>(panel, record * record_bytes), output);
  }
}

template <int... numbers>
auto packer_for(Packing packing, std::integer_sequence<int, numbers...>) {
  constexpr decltype(&pack_panels<Packing::q4_0>) packers[] = {pack_panels<Packing(numbers)>...};
  return packers[int(packing)];
}

}  // namespace

int64_t gguf_block_bytes(Packing packing) { return kGgufBlocks[int(packing)].bytes; }

Task pack(const View& blocks, Packing packing, const View& panels) {
  const auto packer = packer_for(packing, std::make_integer_sequence<int, kPackings>());
  return {[=](const Team& team) { packer(blocks, panels, team); }};
}

}  // namespace onlinespec

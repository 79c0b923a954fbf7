// The keyed noise with which tokens are sampled. onlinespec_kernels/sampling.py defines the same.
#pragma once

#include <cstdint>

namespace onlinespec {

struct NoiseKey {
  enum Stream : uint32_t { kTarget, kAcceptance };
  uint32_t first, second;

  NoiseKey(uint64_t seed, uint64_t position, Stream stream) {
    scramble(first = uint32_t(position) * 4 + stream + 1);
    scramble(first ^= uint32_t(seed));
    scramble(second = first + uint32_t(position));
    scramble(second += uint32_t(seed >> 32));
  }

  // Replaces a token, or a vector of them, with its 32 random bits. Vectors go by reference, since a function that
  // returned one would depend on the instruction set.
  template <typename Bits>
  [[gnu::always_inline]] void hash(Bits& tokens) const {
    scramble(tokens ^= first);
    scramble(tokens += second);
  }

 private:
  template <typename Bits>
  [[gnu::always_inline]] static void scramble(Bits& x) {
    x = (x ^ x >> 16) * 0x7feb352du;
    x = (x ^ x >> 15) * 0x846ca68bu;
    x ^= x >> 16;
  }
};

}  // namespace onlinespec

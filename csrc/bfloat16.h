// The upper half of a float, in which the host's drafters keep their large tables.
#pragma once

#include <cstdint>
#include <cstring>

namespace onlinespec {

struct BFloat16 {
  uint16_t bits = 0;

  static BFloat16 rounded(float value) {
    uint32_t whole;
    std::memcpy(&whole, &value, sizeof whole);
    return {uint16_t((whole + 0x8000) >> 16)};
  }

  operator float() const {
    const uint32_t whole = uint32_t(bits) << 16;
    float value;
    std::memcpy(&value, &whole, sizeof value);
    return value;
  }
};

}  // namespace onlinespec

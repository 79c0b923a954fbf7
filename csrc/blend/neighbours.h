// Finds earlier moments at which the target wrote the same token from a similar state, and what it went on to write.
#pragma once

#include <array>
#include <unordered_map>
#include <vector>

#include "../cpu/kernels.h"

namespace onlinespec {

constexpr int kNeighbours = 24, kFollowing = 12;

struct Neighbour {
  float similarity;                      // the cosine of the two keys
  bool is_own;                           // it lies in the text that is being written
  std::array<int32_t, kFollowing> next;  // -1 past the end of its text
};

// Tokens, each with a key: a short sketch, of length 1, of the state that produced it. A key of zeros is unknown.
struct KeyedText {
  std::vector<int32_t> tokens;
  std::vector<BFloat16> keys;
};

// The latest texts that were served, in a ring of a fixed number of positions.
class Memory {
 public:
  Memory(int64_t positions, int64_t key_size, const cpu::Kernels& kernels);

  int64_t positions() const { return positions_; }
  int64_t key_size() const { return key_size_; }

  // Appends a token whose key is `sketch` scaled to length 1. Without a sketch the key is unknown.
  void append(KeyedText& text, int32_t token, const BFloat16* sketch) const;

  // The states most like that of the text's token at `last`, here and earlier in the text itself; the closest first.
  void search(const KeyedText& text, int64_t last, std::vector<Neighbour>& found) const;

  // Keeps the tokens [answer.begin, answer.end) with their keys, and the end of the prompt before them without.
  void remember(const KeyedText& text, Range answer);

  // The prompts' ends and the answers, oldest first.
  std::vector<std::pair<std::vector<int32_t>, std::vector<int32_t>>> texts() const;

  // `load` refuses bytes that `dump` cannot have written.
  std::vector<char> dump() const;
  void load(const char* bytes, size_t size, int64_t vocabulary);

 private:
  // An entry of the ring is an answer's token, the end of a text, or a prompt's token t stored as -2 - t.
  static constexpr int32_t kEnd = -1;
  static int32_t flipped(int32_t entry) { return -2 - entry; }

  void push(int32_t entry, const BFloat16* key);
  int64_t oldest() const { return std::max<int64_t>(written_ - positions_, 0); }

  int64_t positions_, key_size_, written_ = 0;
  const cpu::Kernels& kernels_;
  KeyedText ring_;
  std::unordered_map<int32_t, std::vector<int32_t>> places_;  // by token: its latest slots with a key, oldest first
};

}  // namespace onlinespec

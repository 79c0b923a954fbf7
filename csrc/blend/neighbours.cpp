#include "neighbours.h"

#include <cmath>
#include <numeric>
#include <stdexcept>

namespace onlinespec {
namespace {

constexpr size_t kPlacesPerToken = 1024;   // bounds a search; the commonest tokens forget soonest
constexpr int64_t kPromptKept = 128;       // enough context for a drafter that is distilled from these texts
constexpr int64_t kFirstPositions = 4096;  // once these are full it takes all its memory, which then stays flat

bool is_known(const BFloat16* key, int64_t size) {
  return std::any_of(key, key + size, [](BFloat16 item) { return item.bits != 0; });
}

}  // namespace

Memory::Memory(int64_t positions, int64_t key_size, const cpu::Kernels& kernels)
    : positions_(positions), key_size_(key_size), kernels_(kernels) {
  if (positions < 64 || positions > 1 << 24) throw std::invalid_argument("blend remembers 64 to 2^24 positions");
}

void Memory::append(KeyedText& text, int32_t token, const BFloat16* sketch) const {
  text.keys.resize((text.tokens.size() + 1) * key_size_);
  text.tokens.push_back(token);
  float squares = 0;
  for (int64_t i = 0; sketch && i < key_size_; ++i) squares += sketch[i] * sketch[i];
  if (!std::isnormal(squares)) return;
  const float scale = 1 / std::sqrt(squares);
  std::transform(sketch, sketch + key_size_, text.keys.end() - key_size_,
                 [&](float item) { return BFloat16::rounded(item * scale); });
}

void Memory::search(const KeyedText& text, int64_t last, std::vector<Neighbour>& found) const {
  found.clear();
  const int32_t token = text.tokens[last];
  const std::vector<float> query(text.keys.begin() + last * key_size_, text.keys.begin() + (last + 1) * key_size_);

  std::vector<const BFloat16*> keys;  // the text's own, then the ring's
  for (int64_t i = last - 1; i >= 0 && keys.size() < kPlacesPerToken; --i)
    if (text.tokens[i] == token) keys.push_back(&text.keys[i * key_size_]);
  const size_t own = keys.size();
  if (const auto places = places_.find(token); places != places_.end())
    for (const int64_t slot : places->second) keys.push_back(&ring_.keys[slot * key_size_]);
  std::vector<float> similarities(keys.size());
  kernels_.dots(keys.data(), keys.size(), query.data(), key_size_, similarities.data());

  std::vector<size_t> order(keys.size());
  std::iota(order.begin(), order.end(), 0);
  const auto end = order.begin() + std::min<size_t>(kNeighbours, order.size());
  std::partial_sort(order.begin(), end, order.end(),
                    [&](size_t a, size_t b) { return similarities[a] > similarities[b]; });
  for (auto index = order.begin(); index != end && similarities[*index] > 0; ++index) {
    Neighbour neighbour{similarities[*index], *index < own, {}};
    neighbour.next.fill(-1);
    const KeyedText& source = neighbour.is_own ? text : ring_;
    int64_t place = (keys[*index] - source.keys.data()) / key_size_;
    for (int32_t& next : neighbour.next) {
      place = neighbour.is_own ? place + 1 : (place + 1) % positions_;
      if (place == (neighbour.is_own ? last + 1 : int64_t(source.tokens.size())) || source.tokens[place] < 0) break;
      next = source.tokens[place];
    }
    found.push_back(neighbour);
  }
}

void Memory::push(int32_t entry, const BFloat16* key) {
  const int64_t size = written_ < kFirstPositions ? std::min(kFirstPositions, positions_) : positions_;
  ring_.tokens.resize(size, kEnd);
  ring_.keys.resize(size * key_size_);
  const int32_t slot = written_++ % positions_;
  if (const auto old = places_.find(ring_.tokens[slot]); old != places_.end() && old->second.front() == slot) {
    old->second.erase(old->second.begin());
    if (old->second.empty()) places_.erase(old);
  }
  ring_.tokens[slot] = entry;
  BFloat16* kept = &ring_.keys[slot * key_size_];
  if (entry < 0 || !is_known(key, key_size_)) return void(std::fill_n(kept, key_size_, BFloat16{}));
  std::copy_n(key, key_size_, kept);
  std::vector<int32_t>& places = places_[entry];
  if (places.size() == kPlacesPerToken) places.erase(places.begin());
  places.push_back(slot);
}

void Memory::remember(const KeyedText& text, Range answer) {
  answer = {std::max<int64_t>(answer.begin, 0), std::min<int64_t>(answer.end, text.tokens.size())};
  if (answer.begin >= answer.end) return;
  for (int64_t i = std::max<int64_t>(answer.begin - kPromptKept, 0); i < answer.end; ++i)
    push(i < answer.begin ? flipped(text.tokens[i]) : text.tokens[i], &text.keys[i * key_size_]);
  push(kEnd, nullptr);
}

std::vector<std::pair<std::vector<int32_t>, std::vector<int32_t>>> Memory::texts() const {
  std::vector<std::pair<std::vector<int32_t>, std::vector<int32_t>>> texts(1);
  for (int64_t i = oldest(); i < written_; ++i) {
    const int32_t entry = ring_.tokens[i % positions_];
    if (entry == kEnd)
      texts.emplace_back();
    else if (entry < 0)
      texts.back().first.push_back(flipped(entry));
    else
      texts.back().second.push_back(entry);
  }
  texts.pop_back();
  return texts;
}

// Layout, oldest first: each entry (4 bytes), and after an answer's token its key.
std::vector<char> Memory::dump() const {
  std::vector<char> bytes;
  const auto append = [&](const void* data, size_t size) {
    bytes.insert(bytes.end(), static_cast<const char*>(data), static_cast<const char*>(data) + size);
  };
  append(&kEnd, sizeof kEnd);  // no buffer may be empty
  for (int64_t i = oldest(); i < written_; ++i) {
    const int64_t slot = i % positions_;
    append(&ring_.tokens[slot], sizeof(int32_t));
    if (ring_.tokens[slot] >= 0) append(&ring_.keys[slot * key_size_], key_size_ * sizeof(BFloat16));
  }
  return bytes;
}

void Memory::load(const char* bytes, size_t size, int64_t vocabulary) {
  const char* end = bytes + size;
  const auto check = [](bool condition) {
    if (!condition)
      throw std::invalid_argument("the remembered texts are corrupt, or were made for another vocabulary");
  };
  const auto read = [&](void* data, size_t count) {
    check(size_t(end - bytes) >= count);
    std::memcpy(data, bytes, count);
    bytes += count;
  };
  Memory loaded(positions_, key_size_, kernels_);
  std::vector<BFloat16> key(key_size_);
  int32_t entry;
  read(&entry, sizeof entry);
  while (bytes != end) {
    read(&entry, sizeof entry);
    check(entry < vocabulary && flipped(std::min(entry, kEnd)) < vocabulary);
    if (entry >= 0) read(key.data(), key_size_ * sizeof(BFloat16));
    check(std::all_of(key.begin(), key.end(), [](float item) { return std::abs(item) <= 1; }));
    loaded.push(entry, key.data());
  }
  check(entry == kEnd);
  written_ = loaded.written_, ring_ = std::move(loaded.ring_), places_ = std::move(loaded.places_);
}

}  // namespace onlinespec

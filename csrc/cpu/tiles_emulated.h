// The AMX instructions that tiles.h offers, in software, for test builds.

static thread_local uint32_t tiles[8][16][16];

static void tiles_configure() {}
static void tiles_release() {}

template <int tile>
static void tile_zero() {
  std::memset(tiles[tile], 0, sizeof tiles[tile]);
}

template <int tile>
static void tile_load(const void* base, int64_t stride) {
  for (int row = 0; row < 16; ++row) std::memcpy(tiles[tile][row], static_cast<const char*>(base) + row * stride, 64);
}

template <int tile>
static void tile_stream(const void* base, int64_t stride) {
  tile_load<tile>(base, stride);
}

template <int tile>
static void tile_store(void* base, int64_t stride) {
  for (int row = 0; row < 16; ++row) std::memcpy(static_cast<char*>(base) + row * stride, tiles[tile][row], 64);
}

// TDPBF16PS: sums[m][n] += first[m][k] . second[k][n], where each item is a pair of bf16.
static void dot_tiles(int sums, int first, int second) {
  for (int m = 0; m < 16; ++m) {
    Vec total = load(tiles[sums][m]);
    for (int k = 0; k < 16; ++k) {
      const BitVec a = BitVec{} + tiles[first][m][k], b = load<BitVec>(tiles[second][k]);
      total += (Vec)(a << 16) * (Vec)(b << 16) + (Vec)(a & 0xffff0000) * (Vec)(b & 0xffff0000);
    }
    store(tiles[sums][m], total);
  }
}

template <int sums, int first, int second>
static void tile_dot() {
  dot_tiles(sums, first, second);
}

// TDPBSUD: sums[m][n] += first[m][k] . second[k][n], where each item is a quad, of signed bytes only in `first`.
static void dot_byte_tiles(int sums, int first, int second) {
  for (int m = 0; m < 16; ++m) {
    BitVec total = load<BitVec>(tiles[sums][m]);
    for (int k = 0; k < 16; ++k)
      total = add_quad_products(total, load<BitVec>(tiles[second][k]), repeated(tiles[first][m][k]));
    store(tiles[sums][m], total);
  }
}

template <int sums, int first, int second>
static void tile_byte_dot() {
  dot_byte_tiles(sums, first, second);
}

// AMX's tiles. There are eight, each of 16 rows of 64 bytes.
// In a dot of bf16, the first operand is 16 plain rows of 32 items. The second is "paired": its row p holds, for each
// of 16 columns, that column's items 2p and 2p + 1. A dot of bytes is alike, with signed ones first and unsigned quads
// second.

constexpr int kTileDepth = 32;

#ifdef ONLINESPEC_EMULATE
#include "tiles_emulated.h"
#else
struct alignas(64) TileConfig {
  uint8_t palette, start_row, reserved[14];
  uint16_t row_bytes[16];
  uint8_t rows[16];
};
static const TileConfig kTileConfig = {1, 0, {}, {64, 64, 64, 64, 64, 64, 64, 64}, {16, 16, 16, 16, 16, 16, 16, 16}};

// Spelled as assembly because GCC's intrinsics do not tell the optimiser which memory they touch.
static INLINE void tiles_configure() { asm volatile("ldtilecfg %0" ::"m"(kTileConfig) : "memory"); }
static INLINE void tiles_release() { asm volatile("tilerelease" ::: "memory"); }

template <int tile>
static INLINE void tile_zero() {
  asm volatile("tilezero %%tmm%c0" ::"i"(tile) : "memory");
}

template <int tile>
static INLINE void tile_load(const void* base, int64_t stride) {
  asm volatile("tileloadd (%0,%1,1), %%tmm%c2" ::"r"(base), "r"(stride), "i"(tile) : "memory");
}

// A load of what will not be read again soon.
template <int tile>
static INLINE void tile_stream(const void* base, int64_t stride) {
  asm volatile("tileloaddt1 (%0,%1,1), %%tmm%c2" ::"r"(base), "r"(stride), "i"(tile) : "memory");
}

template <int tile>
static INLINE void tile_store(void* base, int64_t stride) {
  asm volatile("tilestored %%tmm%c2, (%0,%1,1)" ::"r"(base), "r"(stride), "i"(tile) : "memory");
}

template <int sums, int first, int second>
static INLINE void tile_dot() {
  asm volatile("tdpbf16ps %%tmm%c2, %%tmm%c1, %%tmm%c0" ::"i"(sums), "i"(first), "i"(second) : "memory");
}

template <int sums, int first, int second>
static INLINE void tile_byte_dot() {
  asm volatile("tdpbsud %%tmm%c2, %%tmm%c1, %%tmm%c0" ::"i"(sums), "i"(first), "i"(second) : "memory");
}
#endif

// The tiles may be used while one of these lives.
struct TilesInUse {
  TilesInUse() { tiles_configure(); }
  ~TilesInUse() { tiles_release(); }
};

// Makes 16 rows of `depth` items the columns of a paired operand, which takes depth / 2 vectors.
static void pair_rows(const char* const* rows, int64_t depth, Vec* paired) {
  for (int64_t k = 0; k < depth; k += kTileDepth) {
    Vec pairs[16];
    UNROLL for (int i = 0; i < 16; ++i) pairs[i] = load(rows[i] + 2 * k);
    transpose(pairs);
    UNROLL for (int i = 0; i < 16; ++i)* paired++ = pairs[i];
  }
}

// out [rows, columns] = left [rows, depth] * right [depth, columns], in whole tiles.
struct TileProduct {
  const char* left;
  int64_t left_stride;  // bytes
  const Vec* right;     // [group of 16 columns][depth / 2]: paired
  int64_t depth;
  Matrix out;
};

// Up to 2 x 2 tiles of sums, so that every operand that is loaded is used twice.
template <bool two_rows, bool two_columns>
static void multiply_tile_block(const TileProduct product, int64_t row, int64_t column, Lookahead& next,
                                int64_t advances) {
  const int64_t stride = product.left_stride, pairs = product.depth / 2, out_bytes = 4 * product.out.stride;
  const char* left = product.left + row * stride;
  const Vec* right = product.right + column / 16 * pairs;
  Lookahead lookahead = next;
  tile_zero<0>(), tile_zero<1>(), tile_zero<2>(), tile_zero<3>();
  for (int64_t k = 0; k < product.depth; k += kTileDepth, left += 64, right += 16) {
    for (int64_t i = 0; i < advances; ++i) lookahead.advance();
    tile_load<4>(left, stride), tile_load<6>(right, 64), tile_dot<0, 4, 6>();
    if (two_columns) tile_load<7>(right + pairs, 64), tile_dot<1, 4, 7>();
    if (two_rows) tile_load<5>(left + 16 * stride, stride), tile_dot<2, 5, 6>();
    if (two_rows && two_columns) tile_dot<3, 5, 7>();
  }
  tile_store<0>(product.out.at(row, column), out_bytes);
  if (two_columns) tile_store<1>(product.out.at(row, column + 16), out_bytes);
  if (two_rows) tile_store<2>(product.out.at(row + 16, column), out_bytes);
  if (two_rows && two_columns) tile_store<3>(product.out.at(row + 16, column + 16), out_bytes);
  next = lookahead;
}

// Rows and columns are rounded up to 16. `next` advances so many times for each step of a 2 x 2 block.
static void multiply_tiles(const TileProduct& product, int64_t rows, int64_t columns, Lookahead next = {},
                           int64_t advances = 0) {
  static constexpr decltype(&multiply_tile_block<true, true>) blocks[2][2] = {
      {multiply_tile_block<false, false>, multiply_tile_block<false, true>},
      {multiply_tile_block<true, false>, multiply_tile_block<true, true>}};
  for (int64_t column = 0; column < columns; column += 32)
    for (int64_t row = 0; row < rows; row += 32)
      blocks[rows - row > 16][columns - column > 16](product, row, column, next, advances);
}

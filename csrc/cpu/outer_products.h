// Float32 products of matrices that a kernel has laid out itself. Each result is one chain of multiply-adds in the
// order of the depth, whatever the shape around it.

struct Matrix {
  float* data;
  int64_t stride;  // floats

  float* at(int64_t row, int64_t column = 0) const { return data + row * stride + column; }
  Matrix from(int64_t row, int64_t column) const { return {at(row, column), stride}; }
};

// Fetches into L2, a little at a time, what a kernel will read next, so that memory and arithmetic overlap.
struct Lookahead {
  uintptr_t address;
  int64_t stride;

  INLINE void advance() {
    __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
    address += stride;
  }
};

// totals[r][v] += scalars[r * stride] * (vector v of `lanes`)
template <int rows, int vectors>
static INLINE void add_outer_product(Vec (&totals)[rows][vectors], const float* scalars, int64_t stride,
                                     const float* lanes) {
  Vec loaded[vectors];
  UNROLL for (int v = 0; v < vectors; ++v) loaded[v] = load(lanes + v * kLanes);
  UNROLL for (int r = 0; r < rows; ++r) {
    const Vec scalar = splat(scalars[r * stride]);
    UNROLL for (int v = 0; v < vectors; ++v) totals[r][v] = fma(scalar, loaded[v], totals[r][v]);
  }
}

// out [rows, vectors of columns] = left [rows, depth] * right [depth, columns], on top of `out` if `adds`.
struct SmallProduct {
  Matrix left, right, out;
  int64_t depth;
  bool adds;
};

constexpr int kSmallTileRows = 6;

// The sums, one row of `right` and a scalar must fit in the registers.
constexpr int small_tile_vectors(int64_t rows) { return kRegisters == 32 || rows <= 2 ? 4 : 2; }

template <int rows, int vectors>
static void multiply_small_tile(const SmallProduct& product, int64_t row, int64_t column) {
  const Matrix left = product.left.from(row, 0), right = product.right.from(0, column),
               out = product.out.from(row, column);
  Vec totals[rows][vectors];
  UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int v = 0; v < vectors; ++v) totals[r][v] =
      product.adds ? load(out.at(r, v * kLanes)) : Vec{};
  for (int64_t k = 0, depth = product.depth; k < depth; ++k)
    add_outer_product(totals, left.at(0, k), left.stride, right.at(k));
  UNROLL for (int r = 0; r < rows; ++r) UNROLL for (int v = 0; v < vectors; ++v)
      store(out.at(r, v * kLanes), totals[r][v]);
}

template <int rows = kSmallTileRows, int vectors = small_tile_vectors(rows)>
static INLINE auto small_tile(int64_t wanted_rows, int64_t wanted_vectors)
    -> void (*)(const SmallProduct&, int64_t, int64_t) {
  if constexpr (rows > 1 && vectors == small_tile_vectors(rows))
    if (wanted_rows < rows) return small_tile<rows - 1>(wanted_rows, wanted_vectors);
  if constexpr (vectors > 1)
    if (wanted_vectors < vectors) return small_tile<rows, vectors - 1>(wanted_rows, wanted_vectors);
  return multiply_small_tile<rows, vectors>;
}

// A strip of `right` stays in L1 while all rows visit it. They are cut into even groups, as a thin one is slow.
static void multiply_small(const SmallProduct& product, int rows, int64_t vectors) {
  const int groups = ceil_div(rows, kSmallTileRows), least = rows / groups, larger_groups = rows % groups;
  for (int64_t vector = 0, most = small_tile_vectors(rows); vector < vectors; vector += most)
    for (int group = 0, row = 0; group < groups; ++group) {
      const int count = least + (group < larger_groups);
      small_tile(count, std::min(most, vectors - vector))(product, row, vector * kLanes);
      row += count;
    }
}

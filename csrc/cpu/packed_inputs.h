// A block of one row of x, in the forms that the packed products read.

// How a processor sums products of bytes: two at a time in 16 bits, or four at a time in 32, as VNNI and AMX do.
// NEON's are all signed and in 32 bits: widened step by step, or by the instruction of that name.
enum class Summing { pairs, quads, widened, sdot, smmla };

struct FloatInputs {
  float values[kBlockInputs];

  INLINE void assign(const float* x) { std::memcpy(values, x, sizeof values); }
};

// The inputs as scale * code, with the largest at a code of 127 or -127. Nothing outside the block affects them.
// An input that is not finite makes the scale so too.
template <Summing summing>
struct alignas(64) RoundedInputs {
  uint32_t quads[kQuads];
  float scale, sum, first_sum;  // the sums are those of the codes, and of their first half
  // Codes of weights are multiplied as unsigned numbers. A sum that starts from one of these comes out as if half
  // their range had been taken from each: for 4, 5 and 8 bits, and for each group of 6 bits.
  uint32_t start4, start5, start8, start6[2];

  INLINE void assign(const float* x) {
    constexpr int vectors = kBlockInputs / kLanes;
    IntVec magnitudes = (IntVec)splat(1e-30f);  // compared as integers, where NaN is the largest
    UNROLL for (int v = 0; v < vectors; ++v) magnitudes =
        larger_of(magnitudes, load<IntVec>(x + v * kLanes) & 0x7fffffff);
    IntQuad top = fold_with(magnitudes, [](IntQuad a, IntQuad b) { return larger_of(a, b); });
    top = larger_of(top, SHUFFLE(IntQuad, top, top, 2, 3, 0, 1));
    const float largest = ((Quad)larger_of(top, SHUFFLE(IntQuad, top, top, 1, 0, 3, 2)))[0];
    const Vec inverse = splat(127.f / largest), rounder = splat(0x1.8p23f);
    BitVec codes[vectors], halves[2] = {};
    UNROLL for (int v = 0; v < vectors; ++v) {
      codes[v] = (BitVec)(load(x + v * kLanes) * inverse + rounder) - (BitVec)rounder;
      halves[2 * v / vectors] += codes[v];
    }
    store_bytes(quads, codes);

    // For each half of the block, the sums of the codes that come first or second in a quad, and of the others.
    const auto add = [](IntQuad a, IntQuad b) { return (IntQuad)((BitQuad)a + (BitQuad)b); };
    const IntQuad first = fold_with((IntVec)halves[0], add), second = fold_with((IntVec)halves[1], add);
    const BitQuad sums =
        (BitQuad)add(SHUFFLE(IntQuad, first, second, 0, 2, 4, 6), SHUFFLE(IntQuad, first, second, 1, 3, 5, 7));
    const uint32_t low = sums[0] + sums[2], high = sums[1] + sums[3];
    scale = largest / 127.f, sum = int32_t(low + high), first_sum = int32_t(sums[0] + sums[1]);
    start4 = start(8, low, high), start5 = start(16, low, high), start8 = start(128, low, high);
    start6[0] = start(32, sums[0], sums[1]), start6[1] = start(32, sums[2], sums[3]);
  }

  template <int groups>
  INLINE float sum_for(int group) const {
    return groups == 1 ? sum : group ? sum - first_sum : first_sum;
  }

  template <int bits>
  INLINE uint32_t start_for(int group) const {
    return bits == 4 ? start4 : bits == 5 ? start5 : bits == 6 ? start6[group] : start8;
  }

 private:
  typedef uint32_t BitQuad __attribute__((vector_size(16)));

  static INLINE uint32_t start(uint32_t middle, uint32_t low, uint32_t high) {
    return summing == Summing::pairs ? (-middle * low & 0xffff) | -middle * high << 16 : -middle * (low + high);
  }

  template <typename V>
  static INLINE V larger_of(V a, V b) {
    return a > b ? a : b;
  }

  template <typename Combine>
  static INLINE IntQuad fold_with(IntVec value, Combine combine) {
    IntQuad parts[kLanes / 4];
    store(parts, value);
    IntQuad total = parts[0];
    UNROLL for (int i = 1; i < kLanes / 4; ++i) total = combine(total, parts[i]);
    return total;
  }
};

// Fills staged[block * rows + row], for some of the blocks.
template <typename Inputs>
static void stage_inputs(const PackedArgs& args, Range rows, Range blocks, Inputs* staged, const Team& team) {
  const View& x = args.x;
  const int64_t count = rows.end - rows.begin;
  for (int64_t row = 0; row < count; ++row)
    for (int64_t block = blocks.begin; block < blocks.end; ++block) {
      const char* source = x.at(rows.begin + row, place_of_block(args.order, block, team) * kBlockInputs);
      float widened[kBlockInputs];
      if (x.dtype != DType::f32) widen(x.dtype, source, widened, kBlockInputs);
      staged[block * count + row].assign(x.dtype == DType::f32 ? reinterpret_cast<const float*>(source) : widened);
    }
}

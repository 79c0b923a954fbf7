// A block of the packed product on NEON. Its 32 registers hold the codes of eight outputs, so those are unpacked
// once and every row then passes by. All three ways sum the same integers and scale them alike, so they agree to the
// bit.

constexpr int kHeldVectors = 2;

// Codes [quad][vector] and scales [group][vector], from the panel's output `first` on.
template <Packing packing>
struct HeldCodes {
  static constexpr PackedFormat format = as_multiplied(packing);
  BitVec codes[kQuads][kHeldVectors];
  GroupScales<packing> scales[format.groups][kHeldVectors];

  INLINE HeldCodes(const WeightBlock<packing>& weights, int first) {
    UNROLL for (int v = 0; v < kHeldVectors; ++v) {
      UNROLL for (int quad = 0; quad < kQuads; ++quad) codes[quad][v] = weights.codes(quad, first + v * kLanes);
      UNROLL for (int group = 0; group < format.groups; ++group)
          scales[group][v] = {weights, group, first + v * kLanes};
    }
  }

  // Codes of 8 bits are signed, as the instructions want them, and need no centring.
  template <Summing summing>
  static INLINE uint32_t start(const RoundedInputs<summing>& x, int group) {
    return is_centred(format) && format.bits < 8 ? x.template start_for<format.bits>(group) : 0;
  }
};

// Each lane adds the products of its four codes with quad `lane` of the inputs.
template <Summing summing, int lane>
static INLINE BitVec add_lane_products(BitVec sums, BitVec codes, BitVec inputs) {
  if constexpr (summing != Summing::widened) {
    asm(WITH_EXTENSIONS "sdot %0.4s, %1.16b, %2.4b[%3]" : "+w"(sums) : "w"(codes), "w"(inputs), "n"(lane));
    return sums;
  }
  const int8x16_t a = (int8x16_t)codes, b = (int8x16_t)vdupq_laneq_u32((uint32x4_t)inputs, lane);
  const int16x8_t pairs = vpaddq_s16(vmull_s8(vget_low_s8(a), vget_low_s8(b)), vmull_high_s8(a, b));
  return (BitVec)vpadalq_s16((int32x4_t)sums, pairs);
}

template <Packing packing, Summing summing>
static INLINE void add_row(const HeldCodes<packing>& held, const RoundedInputs<summing>& x, float* totals) {
  constexpr int groups = as_multiplied(packing).groups, halves = 2 / groups;  // a vector holds half of a block's inputs
  Vec total[kHeldVectors];
  UNROLL for (int v = 0; v < kHeldVectors; ++v) total[v] = load(totals + v * kLanes);
  UNROLL for (int group = 0; group < groups; ++group) UNROLL for (int v = 0; v < kHeldVectors; ++v) {
    BitVec sums = repeated(held.start(x, group));
    UNROLL for (int quad = 4 * halves * group; quad < 4 * halves * (group + 1); quad += 4) {
      const BitVec inputs = load<BitVec>(x.quads + quad);
      sums = add_lane_products<summing, 0>(sums, held.codes[quad][v], inputs);
      sums = add_lane_products<summing, 1>(sums, held.codes[quad + 1][v], inputs);
      sums = add_lane_products<summing, 2>(sums, held.codes[quad + 2][v], inputs);
      sums = add_lane_products<summing, 3>(sums, held.codes[quad + 3][v], inputs);
    }
    total[v] = held.scales[group][v].added_to(total[v], sums, {x, group});
  }
  UNROLL for (int v = 0; v < kHeldVectors; ++v) store(totals + v * kLanes, total[v]);
}

// Multiplies eight inputs of two rows by those of two outputs.
static INLINE void smmla(BitVec& sums, BitVec rows, BitVec outputs) {
  asm(WITH_EXTENSIONS "smmla %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(rows), "w"(outputs));
}

// Rearranges each two quads for smmla: the first then holds eight codes each of outputs 0 and 1, and the second of
// outputs 2 and 3.
template <Packing packing>
static INLINE void pair_outputs(HeldCodes<packing>& held) {
  UNROLL for (int quad = 0; quad < kQuads; quad += 2) UNROLL for (int v = 0; v < kHeldVectors; ++v) {
    const BitVec first = held.codes[quad][v], second = held.codes[quad + 1][v];
    held.codes[quad][v] = SHUFFLE(BitVec, first, second, 0, 4, 1, 5);
    held.codes[quad + 1][v] = SHUFFLE(BitVec, first, second, 2, 6, 3, 7);
  }
}

template <Packing packing>
static INLINE void add_two_rows(const HeldCodes<packing>& paired, const RoundedInputs<Summing::smmla>* x,
                                float* totals) {
  BitVec sums[kHeldVectors][2];  // each is [row][output], for one half of a vector's outputs
  UNROLL for (int v = 0; v < kHeldVectors; ++v) sums[v][0] = sums[v][1] =
      zip_halves(repeated(paired.start(x[0], 0)), repeated(paired.start(x[1], 0)), 0);
  UNROLL for (int quad = 0; quad < kQuads; quad += 2) {
    const int first = quad / 4 * 4;
    const BitVec inputs = zip_halves(load<BitVec>(x[0].quads + first), load<BitVec>(x[1].quads + first), quad / 2 % 2);
    UNROLL for (int v = 0; v < kHeldVectors; ++v) UNROLL for (int half = 0; half < 2; ++half)
        smmla(sums[v][half], inputs, paired.codes[quad + half][v]);
  }
  Vec total[2][kHeldVectors];
  UNROLL for (int r = 0; r < 2; ++r) UNROLL for (int v = 0; v < kHeldVectors; ++v) total[r][v] =
      paired.scales[0][v].added_to(load(totals + r * kPanelOutputs + v * kLanes), zip_halves(sums[v][0], sums[v][1], r),
                                   {x[r], 0});
  UNROLL for (int r = 0; r < 2; ++r) UNROLL for (int v = 0; v < kHeldVectors; ++v)
      store(totals + r * kPanelOutputs + v * kLanes, total[r][v]);
}

// The tile is a whole panel.
template <Packing packing, Summing summing>
static INLINE void add_block(TileVectors& tile, int64_t block, const RoundedInputs<summing>* inputs, int64_t rows) {
  const WeightBlock<packing> weights(tile[0].panel, block);
  UNROLL for (int first = 0; first < kPanelOutputs; first += kHeldVectors * kLanes) {
    HeldCodes<packing> held(weights, first);
    const RoundedInputs<summing>*x = inputs, *end = x + rows;
    float* totals = tile[0].totals + first;
    // Where a block has two scales, rearranging the sums twice costs all that smmla saves.
    if constexpr (summing == Summing::smmla && as_multiplied(packing).groups == 1) {
      if (rows % 2) add_row(held, *x++, totals), totals += kPanelOutputs;
      pair_outputs(held);
      for (; x != end; x += 2, totals += 2 * kPanelOutputs) add_two_rows(held, x, totals);
    } else {
      do add_row(held, *x, totals), totals += kPanelOutputs;
      while (++x != end);
    }
  }
}

// Products of unsigned bytes with signed ones. A "quad" is the four bytes in one 32-bit lane.

typedef uint16_t PairVec __attribute__((vector_size(4 * LANES)));  // two sums in each lane, which wrap around
typedef int16_t SignedPairVec __attribute__((vector_size(4 * LANES)));
typedef int8_t ByteVec __attribute__((vector_size(4 * LANES)));

static INLINE BitVec repeated(uint32_t word) { return BitVec{} + word; }

// Each byte's four bits from bit 4 * `high` on.
static INLINE BitVec nibbles(BitVec bytes, bool high) {
#if defined(USE_NEON)
  if (high) return (BitVec)vshrq_n_u8((uint8x16_t)bytes, 4);
#endif
  return bytes >> 4 * high & 0x0f0f0f0f;
}

// Integer sums may be regrouped, and the compiler would do so until it has to spill them.
static INLINE void keep_in_order([[maybe_unused]] BitVec& sums) {
#if defined(USE_AVX2) || defined(USE_AVX512)
  asm volatile("" : "+v"(sums));
#endif
}

// pair_products: each half of a lane gets the sum of its two products, which must fit in 16 signed bits.
// add_pairs: each lane gets the sum of its halves.
// with_signs: `bytes`, negated where `signs` is negative. Where it is 0, the result is 0 or unchanged.
#if defined(USE_AVX512)
static INLINE PairVec pair_products(BitVec a, BitVec b) {
  return (PairVec)_mm512_maddubs_epi16((__m512i)a, (__m512i)b);
}
static INLINE BitVec add_pairs(PairVec pairs) {
  return (BitVec)_mm512_madd_epi16((__m512i)pairs, _mm512_set1_epi16(1));
}
#elif defined(USE_AVX2)
static INLINE PairVec pair_products(BitVec a, BitVec b) {
  return (PairVec)_mm256_maddubs_epi16((__m256i)a, (__m256i)b);
}
static INLINE BitVec add_pairs(PairVec pairs) {
  return (BitVec)_mm256_madd_epi16((__m256i)pairs, _mm256_set1_epi16(1));
}
#else
static INLINE PairVec pair_products(BitVec a, BitVec b) {
  const PairVec even = (PairVec)((SignedPairVec)((PairVec)b << 8) >> 8), odd = (PairVec)((SignedPairVec)b >> 8);
  return ((PairVec)a & 0xff) * even + ((PairVec)a >> 8) * odd;
}
static INLINE BitVec add_pairs(PairVec pairs) {
  return (BitVec)(((IntVec)((BitVec)pairs << 16) >> 16) + ((IntVec)pairs >> 16));
}
#endif

#if defined(USE_AVX2)
static INLINE BitVec with_signs(BitVec bytes, BitVec signs) {
  return (BitVec)_mm256_sign_epi8((__m256i)bytes, (__m256i)signs);
}
#else
static INLINE BitVec with_signs(BitVec bytes, BitVec signs) {
  typedef uint8_t Octets __attribute__((vector_size(4 * LANES)));
  return (BitVec)((ByteVec)signs < 0 ? -(Octets)bytes : (Octets)bytes);
}
#endif

// VNNI: each lane adds its four products to `sums`, in 32 bits. As assembly, so that the rest of the build does not
// assume the instruction.
static INLINE BitVec add_quad_products(BitVec sums, BitVec a, BitVec b) {
#if defined(USE_AVX512)
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
#elif defined(USE_AVX2) && !defined(ONLINESPEC_EMULATE)
  asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(a), "x"(b));
#else
  UNROLL for (int shift = 0; shift < 32; shift += 8) sums +=
      (a >> shift & 0xff) * (BitVec)((IntVec)(b << (24 - shift)) >> 24);
#endif
  return sums;
}

// The low bytes of a block's 32 integers, each of which lies in [-128, 127].
static INLINE void store_bytes(void* target, const BitVec (&values)[kBlockInputs / kLanes]) {
#if defined(USE_AVX2)
  const __m256i low = _mm256_packs_epi32((__m256i)values[0], (__m256i)values[1]);
  const __m256i high = _mm256_packs_epi32((__m256i)values[2], (__m256i)values[3]);
  store(target, _mm256_permutevar8x32_epi32(_mm256_packs_epi16(low, high), _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7)));
#elif defined(USE_NEON)
  const auto halves = [&](int v) { return (uint8x16_t)vuzp1q_u16((uint16x8_t)values[v], (uint16x8_t)values[v + 1]); };
  store(target, vuzp1q_u8(halves(0), halves(2)));
  store(static_cast<char*>(target) + 16, vuzp1q_u8(halves(4), halves(6)));
#else
  typedef uint8_t Narrow __attribute__((vector_size(LANES)));
  UNROLL for (int v = 0; v < kBlockInputs / kLanes; ++v)
      store(static_cast<char*>(target) + v * kLanes, __builtin_convertvector(values[v], Narrow));
#endif
}

// kLanes signed bytes.
static INLINE IntVec load_bytes(const char* source) {
#if defined(USE_AVX512)
  return (IntVec)_mm512_cvtepi8_epi32(load<__m128i>(source));
#elif defined(USE_AVX2)
  return (IntVec)_mm256_cvtepi8_epi32(_mm_cvtsi64_si128(load<int64_t>(source)));
#elif defined(USE_NEON)
  return vmovl_s16(vget_low_s16(vmovl_s8(vcreate_s8(load<uint32_t>(source)))));
#else
  typedef int8_t Narrow __attribute__((vector_size(LANES)));
  return __builtin_convertvector(load<Narrow>(source), IntVec);
#endif
}

static INLINE Vec as_floats(IntVec values) { return __builtin_convertvector(values, Vec); }

// Replaces each byte, which is below 16, with that entry of the table.
static INLINE BitVec look_up(const int8_t* table, BitVec indices) {
#if defined(USE_AVX512)
  return (BitVec)_mm512_shuffle_epi8(_mm512_broadcast_i32x4(load<__m128i>(table)), (__m512i)indices);
#elif defined(USE_AVX2)
  return (BitVec)_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load<__m128i>(table)), (__m256i)indices);
#elif defined(USE_NEON)
  return (BitVec)vqtbl1q_s8(vld1q_s8(table), (uint8x16_t)indices);
#else
  ByteVec bytes = (ByteVec)indices;
  for (int i = 0; i < 4 * kLanes; ++i) bytes[i] = table[bytes[i]];
  return (BitVec)bytes;
#endif
}

// Vectors of LANES floats, conversions, and the row reductions that the kernels share.
// The module is built with contraction off, so rounding is exactly what the source spells out.

constexpr int kLanes = LANES;
#if LANES == 16 || defined(USE_NEON)
constexpr int kRegisters = 32;  // which decides the size of a product's tile
#else
constexpr int kRegisters = 16;
#endif
constexpr float kInfinity = std::numeric_limits<float>::infinity();

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef int32_t IntVec __attribute__((vector_size(4 * LANES)));
typedef uint32_t BitVec __attribute__((vector_size(4 * LANES)));
typedef uint16_t HalfVec __attribute__((vector_size(2 * LANES)));
typedef float Quad __attribute__((vector_size(16)));
typedef int32_t IntQuad __attribute__((vector_size(16)));

#if defined(__clang__)
#define SHUFFLE(Indices, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(Indices, a, b, ...) __builtin_shuffle(a, b, Indices{__VA_ARGS__})
#endif

template <typename V = Vec>
static INLINE V load(const void* source) {
  V value;
  __builtin_memcpy(&value, source, sizeof(V));
  return value;
}

template <typename V>
static INLINE void store(void* target, V value) {
  __builtin_memcpy(target, &value, sizeof(V));
}

// Hides how an address came about. GCC for ARM would otherwise give each constant offset from it a register.
template <typename Address>
static INLINE Address as_base(Address address) {
#if defined(USE_NEON)
  asm("" : "+r"(address));
#endif
  return address;
}

static INLINE Vec splat(float value) { return value - Vec{}; }
static INLINE Vec select(IntVec mask, Vec yes, Vec no) { return mask ? yes : no; }

static INLINE IntVec lane_numbers() {
  static constexpr int32_t numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load<IntVec>(numbers);
}

#if defined(USE_AVX512)
static INLINE Vec fma(Vec a, Vec b, Vec c) { return _mm512_fmadd_ps(a, b, c); }
static INLINE Vec larger(Vec a, Vec b) { return _mm512_max_ps(a, b); }
static INLINE Vec square_root(Vec a) { return _mm512_sqrt_ps(a); }
static INLINE bool any(IntVec mask) { return _mm512_movepi32_mask((__m512i)mask); }
static INLINE BitVec extend(HalfVec bits) { return (BitVec)_mm512_cvtepu16_epi32((__m256i)bits); }
static INLINE Vec from_f16(HalfVec bits) { return _mm512_cvtph_ps((__m256i)bits); }
static INLINE HalfVec to_f16(Vec a) { return (HalfVec)_mm512_cvtps_ph(a, _MM_FROUND_TO_NEAREST_INT); }
#elif defined(USE_AVX2)
static INLINE Vec fma(Vec a, Vec b, Vec c) { return _mm256_fmadd_ps(a, b, c); }
static INLINE Vec larger(Vec a, Vec b) { return _mm256_max_ps(a, b); }
static INLINE Vec square_root(Vec a) { return _mm256_sqrt_ps(a); }
static INLINE bool any(IntVec mask) { return _mm256_movemask_ps((Vec)mask); }
static INLINE BitVec extend(HalfVec bits) { return (BitVec)_mm256_cvtepu16_epi32((__m128i)bits); }
static INLINE Vec from_f16(HalfVec bits) { return _mm256_cvtph_ps((__m128i)bits); }
static INLINE HalfVec to_f16(Vec a) { return (HalfVec)_mm256_cvtps_ph(a, _MM_FROUND_TO_NEAREST_INT); }
#elif defined(USE_NEON)
static INLINE Vec fma(Vec a, Vec b, Vec c) { return vfmaq_f32(c, a, b); }
static INLINE Vec larger(Vec a, Vec b) { return select(a > b, a, b); }  // NEON's maxima treat NaN otherwise
static INLINE Vec square_root(Vec a) { return vsqrtq_f32(a); }
static INLINE bool any(IntVec mask) { return vmaxvq_u32((uint32x4_t)mask); }
static INLINE BitVec extend(HalfVec bits) { return vmovl_u16(bits); }
static INLINE Vec from_f16(HalfVec bits) { return vcvt_f32_f16((float16x4_t)bits); }
static INLINE HalfVec to_f16(Vec a) { return (HalfVec)vcvt_f16_f32(a); }

// The first halves of both vectors, or else the second halves.
template <typename V>
static INLINE V zip_halves(V a, V b, int half) {
  return (V)(half ? vzip2q_u64((uint64x2_t)a, (uint64x2_t)b) : vzip1q_u64((uint64x2_t)a, (uint64x2_t)b));
}
#else
static INLINE Vec fma(Vec a, Vec b, Vec c) { return a * b + c; }
static INLINE Vec larger(Vec a, Vec b) { return select(a > b, a, b); }
static INLINE BitVec extend(HalfVec bits) { return __builtin_convertvector(bits, BitVec); }

static INLINE Vec square_root(Vec a) {
  for (int lane = 0; lane < kLanes; ++lane) a[lane] = __builtin_sqrtf(a[lane]);
  return a;
}

static INLINE bool any(IntVec mask) {
  int32_t all = 0;
  for (int lane = 0; lane < kLanes; ++lane) all |= mask[lane];
  return all;
}

static INLINE Vec from_f16(HalfVec half) {
  const BitVec bits = extend(half), magnitude = (bits & 0x7fff) << 13;
  // The product rebiases the exponent and normalises subnormals.
  const Vec value = select(magnitude >= 0x0f800000, (Vec)(magnitude | 0x7f800000), (Vec)magnitude * 0x1p112f);
  return (Vec)((BitVec)value | (bits & 0x8000) << 16);
}

static INLINE HalfVec to_f16(Vec a) {
  const BitVec magnitude = (BitVec)a & 0x7fffffff;
  const BitVec subnormal = (BitVec)((Vec)magnitude + 0.5f) - 0x3f000000;  // the sum rounds at 2^-24
  const BitVec normal = (magnitude - 0x38000000 + 0xfff + (magnitude >> 13 & 1)) >> 13;
  BitVec bits = magnitude < 0x38800000 ? subnormal : normal;
  bits = magnitude >= 0x47800000 ? BitVec{} + 0x7c00 : bits;
  bits = magnitude > 0x7f800000 ? BitVec{} + 0x7e00 : bits;
  return __builtin_convertvector(bits | ((BitVec)a >> 16 & 0x8000), HalfVec);
}
#endif

template <DType dtype>
static INLINE Vec load_as(const char* source) {
  if constexpr (dtype == DType::f32) return load(source);
  if constexpr (dtype == DType::f16) return from_f16(load<HalfVec>(source));
  return (Vec)(extend(load<HalfVec>(source)) << 16);
}

template <DType dtype>
static INLINE void store_as(char* target, Vec value) {
  if constexpr (dtype == DType::f32) {
    store(target, value);
  } else if constexpr (dtype == DType::f16) {
    store(target, to_f16(value));
  } else {
    const BitVec bits = (BitVec)value, nearest_even = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
    store(target, __builtin_convertvector(value == value ? nearest_even : BitVec{} + 0x7fc0, HalfVec));
  }
}

constexpr int64_t padded(int64_t count) { return round_up(count, kLanes); }

template <DType dtype>
static INLINE void widen_as(const char* source, float* target, int64_t count, float padding) {
  constexpr int64_t size = item_size(dtype);
  const int64_t whole = count & -kLanes;
  PRAGMA(GCC unroll 4)
  for (int64_t i = 0; i < whole; i += kLanes) store(target + i, load_as<dtype>(source + i * size));
  if (whole == count) return;
  char tail[sizeof(Vec)] = {};
  std::memcpy(tail, source + whole * size, (count - whole) * size);
  store(target + whole, select(lane_numbers() < int32_t(count - whole), load_as<dtype>(tail), splat(padding)));
}

template <DType dtype>
static INLINE void narrow_as(const float* source, char* target, int64_t count) {
  constexpr int64_t size = item_size(dtype);
  const int64_t whole = count & -kLanes;
  for (int64_t i = 0; i < whole; i += kLanes) store_as<dtype>(target + i * size, load(source + i));
  if (whole == count) return;
  char tail[sizeof(Vec)];
  store_as<dtype>(tail, load(source + whole));
  std::memcpy(target + whole * size, tail, (count - whole) * size);
}

// Reads `count` items and writes padded(count) floats.
static inline void widen(DType dtype, const char* source, float* target, int64_t count, float padding = 0) {
  if (dtype == DType::bf16) return widen_as<DType::bf16>(source, target, count, padding);
  if (dtype == DType::f16) return widen_as<DType::f16>(source, target, count, padding);
  widen_as<DType::f32>(source, target, count, padding);
}

static inline float scalar(DType dtype, const char* source) {
  float lanes[kLanes];
  widen(dtype, source, lanes, 1);
  return lanes[0];
}

// Reads padded(count) floats and writes `count` items.
static inline void narrow(DType dtype, const float* source, char* target, int64_t count) {
  if (dtype == DType::bf16) return narrow_as<DType::bf16>(source, target, count);
  if (dtype == DType::f16) return narrow_as<DType::f16>(source, target, count);
  narrow_as<DType::f32>(source, target, count);
}

static INLINE Quad fold(Vec value) {
  Quad parts[kLanes / 4];
  store(parts, value);
  if constexpr (kLanes == 4) return parts[0];
  Quad total = parts[0];
  UNROLL for (int i = 1; i < kLanes / 4; ++i) total += parts[i];
  return total;
}

// The lane sums of four vectors at once.
static INLINE Quad sums(Vec a, Vec b, Vec c, Vec d) {
  const Quad p = fold(a), q = fold(b), r = fold(c), s = fold(d);
  const Quad pq = SHUFFLE(IntQuad, p, q, 0, 4, 1, 5) + SHUFFLE(IntQuad, p, q, 2, 6, 3, 7);
  const Quad rs = SHUFFLE(IntQuad, r, s, 0, 4, 1, 5) + SHUFFLE(IntQuad, r, s, 2, 6, 3, 7);
  return SHUFFLE(IntQuad, pq, rs, 0, 1, 4, 5) + SHUFFLE(IntQuad, pq, rs, 2, 3, 6, 7);
}

static INLINE float sum(Vec value) {
  const Quad quad = fold(value);
  return (quad[0] + quad[2]) + (quad[1] + quad[3]);
}

// e^x for x <= 88, within about two units in the last place. Exactly 0 below -87; NaN stays NaN.
static INLINE Vec exp(Vec x) {
  const Vec rounder = splat(0x1.8p23f), shifted = fma(x, splat(1.44269504f), rounder), n = shifted - rounder;
  const Vec r = fma(n, splat(2.12194440e-4f), fma(n, splat(-0.693359375f), x));
  Vec series = fma(splat(1.f / 720), r, splat(8.37512e-3f));
  series = fma(series, r, splat(4.166754e-2f));
  series = fma(series, r, splat(0.16666415f));
  series = fma(series, r, splat(0.49999994f));
  series = fma(fma(series, r, splat(1)), r, splat(1));
  return select(x < -87.f, Vec{}, series * (Vec)(((BitVec)shifted + 127) << 23));
}

// value * sigmoid(z), with no overflow on either side.
static INLINE Vec times_sigmoid(Vec value, Vec z) {
  const Vec decay = exp(select(z > 0.f, -z, z));
  return value * select(z > 0.f, splat(1), decay) / (decay + 1.f);
}

// Keeps results clear of subnormals, which many processors handle a hundred times slower.
static INLINE Vec flushed(Vec value) { return select((value < 1e-30f) & (value > -1e-30f), Vec{}, value); }

static INLINE float largest_lane(Vec value) {
  Quad parts[kLanes / 4];
  store(parts, value);
  Quad top = parts[0];
  UNROLL for (int i = 1; i < kLanes / 4; ++i) top = top > parts[i] ? top : parts[i];
  return std::max(std::max(top[0], top[1]), std::max(top[2], top[3]));
}

// The largest of a padded row; NaNs are passed over.
static inline float row_max(const float* row, int64_t count) {
  Vec even = splat(-kInfinity), odd = even;
  int64_t i = 0;
  for (; i + kLanes < count; i += 2 * kLanes) {
    even = larger(load(row + i), even);
    odd = larger(load(row + i + kLanes), odd);
  }
  if (i < count) even = larger(load(row + i), even);
  return largest_lane(larger(even, odd));
}

// Sums term(i) over a padded row's vectors. Short partial sums keep a large vocabulary accurate.
template <typename Term>
static INLINE float row_sum(int64_t count, Term term) {
  Vec total{};
  for (int64_t start = 0; start < count; start += 64 * kLanes) {
    Vec partial{};
    for (int64_t i = start, end = std::min<int64_t>(count, start + 64 * kLanes); i < end; i += kLanes)
      partial += term(i);
    total += partial;
  }
  return sum(total);
}

// Writes e^(row - shift) and returns its sum.
static inline float exponentiate(const float* row, float shift, float* out, int64_t count) {
  return row_sum(count, [&](int64_t i) {
    const Vec value = exp(load(row + i) - shift);
    store(out + i, value);
    return value;
  });
}

// A task whose scratch is whatever Scratch's constructor takes from an arena.
template <typename Scratch, typename Args>
static Task task_with(Kernel<Args> kernel, const Args& args, Kernel<Args> fetch_first = nullptr) {
  Arena arena;
  [[maybe_unused]] const Scratch sizes(args, arena);
  return make_task(kernel, args, arena.used(), fetch_first);
}

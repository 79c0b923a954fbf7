// Reading rows a step at a time, and turning them so that each lane of a vector holds another row.

constexpr int kStep = 2 * kLanes;  // items: one vector of bf16 pairs

static INLINE Vec pair_item(Vec pairs, int which) {
  return (Vec)(which ? (BitVec)pairs & 0xffff0000 : (BitVec)pairs << 16);
}

// Half of a step, widened. bf16 splits into even and odd items, which takes one shift or one mask.
template <DType dtype>
static INLINE Vec step_half(const char* step, int half) {
  if constexpr (dtype == DType::bf16) return pair_item(load(step), half);
  return load_as<dtype>(step + half * kLanes * item_size(dtype));
}

// Of kLanes x kLanes items of 32 bits.
static INLINE void transpose(Vec (&rows)[kLanes]) {
#if LANES == 8
  // AVX2 shuffles cheaply only within a register's halves, so those change places last.
  Vec pairs[8], quads[8];
  UNROLL for (int i = 0; i < 8; i += 2) {
    pairs[i] = SHUFFLE(IntVec, rows[i], rows[i + 1], 0, 8, 1, 9, 4, 12, 5, 13);
    pairs[i + 1] = SHUFFLE(IntVec, rows[i], rows[i + 1], 2, 10, 3, 11, 6, 14, 7, 15);
  }
  UNROLL for (int i = 0; i < 8; i += 4) UNROLL for (int j = 0; j < 2; ++j) {
    quads[i + 2 * j] = SHUFFLE(IntVec, pairs[i + j], pairs[i + j + 2], 0, 1, 8, 9, 4, 5, 12, 13);
    quads[i + 2 * j + 1] = SHUFFLE(IntVec, pairs[i + j], pairs[i + j + 2], 2, 3, 10, 11, 6, 7, 14, 15);
  }
  UNROLL for (int i = 0; i < 4; ++i) {
    rows[i] = SHUFFLE(IntVec, quads[i], quads[i + 4], 0, 1, 2, 3, 8, 9, 10, 11);
    rows[i + 4] = SHUFFLE(IntVec, quads[i], quads[i + 4], 4, 5, 6, 7, 12, 13, 14, 15);
  }
#else
  // Each perfect shuffle moves one bit of an item's row number into its lane number.
  constexpr int half = kLanes / 2;
  UNROLL for (int bit = 1; bit < kLanes; bit *= 2) {
    Vec mixed[kLanes];
    UNROLL for (int i = 0; i < half; ++i) {
#if LANES == 16
      mixed[2 * i] = SHUFFLE(IntVec, rows[i], rows[i + half], 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
      mixed[2 * i + 1] =
          SHUFFLE(IntVec, rows[i], rows[i + half], 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
#else
      mixed[2 * i] = SHUFFLE(IntVec, rows[i], rows[i + half], 0, 4, 1, 5);
      mixed[2 * i + 1] = SHUFFLE(IntVec, rows[i], rows[i + half], 2, 6, 3, 7);
#endif
    }
    UNROLL for (int i = 0; i < kLanes; ++i) rows[i] = mixed[i];
  }
#endif
}

// The addresses of kLanes rows.
struct RowGroup {
  const char* rows[kLanes];

  // From row `first` on. Where the range runs out, its last row is repeated.
  RowGroup(const View& matrix, int64_t first, int64_t end) {
    for (int i = 0; i < kLanes; ++i) rows[i] = matrix.at(std::min(first + i, end - 1));
  }
};

// Distances in floats. What step_half puts in one lane, for all the rows, goes to step * `step` + half * `half` + lane
// * `lane`.
struct TurnedLayout {
  int64_t step, half, lane;

  // Item i of the rows goes to i * stride.
  static TurnedLayout in_order(DType dtype, int64_t stride) {
    if (dtype == DType::bf16) return {kStep * stride, stride, 2 * stride};
    return {kStep * stride, kLanes * stride, stride};
  }
};

template <DType dtype>
static INLINE void turn_step(const char* const* rows, int64_t offset, float* target, const TurnedLayout layout) {
  Vec items[kLanes];
  if constexpr (dtype == DType::bf16) {  // whole pairs are turned, which halves the shuffles
    UNROLL for (int i = 0; i < kLanes; ++i) items[i] = load(rows[i] + offset);
    transpose(items);
    UNROLL for (int lane = 0; lane < kLanes; ++lane, target += layout.lane) store(target, pair_item(items[lane], 0)),
        store(target + layout.half, pair_item(items[lane], 1));
  } else {
    for (int half = 0; half < 2; ++half, target += layout.half) {
      UNROLL for (int i = 0; i < kLanes; ++i) items[i] = step_half<dtype>(rows[i] + offset, half);
      transpose(items);
      UNROLL for (int lane = 0; lane < kLanes; ++lane) store(target + lane * layout.lane, items[lane]);
    }
  }
}

template <DType dtype>
static void turn_rows_as(const char* const* rows, int64_t size, float* target, const TurnedLayout layout) {
  constexpr int64_t step_bytes = kStep * item_size(dtype);
  const int64_t bytes = size * item_size(dtype), whole = bytes / step_bytes * step_bytes;
  for (int64_t offset = 0; offset < whole; offset += step_bytes, target += layout.step)
    turn_step<dtype>(rows, offset, target, layout);
  if (whole == bytes) return;
  char tails[kLanes][step_bytes] = {};
  const char* filled[kLanes];
  for (int i = 0; i < kLanes; ++i)
    filled[i] = static_cast<char*>(std::memcpy(tails[i], rows[i] + whole, bytes - whole));
  turn_rows_as<dtype>(filled, kStep, target, layout);
}

// Widens and turns kLanes rows of `size` items. Zeros fill up the last step.
static inline void turn_rows(DType dtype, const char* const* rows, int64_t size, float* target,
                             const TurnedLayout layout) {
  if (dtype == DType::bf16) return turn_rows_as<DType::bf16>(rows, size, target, layout);
  if (dtype == DType::f16) return turn_rows_as<DType::f16>(rows, size, target, layout);
  turn_rows_as<DType::f32>(rows, size, target, layout);
}

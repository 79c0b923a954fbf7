// One block of a packed matrix in registers, and whole rows of it as floats.

// Calls function(constant), where the constant's type holds the packing.
template <int index = 0, typename Function>
static INLINE auto with_packing(Packing packing, Function function) {
  if constexpr (index + 1 < kPackings)
    if (int(packing) != index) return with_packing<index + 1>(packing, function);
  return function(std::integral_constant<Packing, Packing(index)>{});
}

constexpr int kQuads = kBlockInputs / 4;

// The products know codes of 2, 4, 5, 6 and 8 bits. This is the one of those forms in which a packing reaches them:
// Q3_K's codes are multiplied by 8, and those of a table are looked up.
constexpr PackedFormat as_multiplied(Packing packing) {
  PackedFormat format = format_of(packing);
  if (format.bits == 3) format.bits = 6, format.zero = 32;
  if (format.levels == Levels::iq4) format.bits = 8;
  if (format.levels == Levels::fp4) format.bits = 5, format.zero = 16;
  return format;
}

constexpr int8_t kIq4Levels[16] = {-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113};
constexpr int8_t kFp4Levels[16] = {16, 17, 18, 19, 20, 22, 24, 28, 16, 15, 14, 13, 12, 10, 8, 4};  // doubled, plus 16

// 32 inputs of a panel, `as_multiplied`. Each method gives kLanes outputs from `first` on, one in each lane.
// A weight is scale * (code - zero) + minimum.
template <Packing packing>
class WeightBlock {
  static constexpr PackedFormat format = format_of(packing);

 public:
  INLINE WeightBlock(const char* panel, uint64_t block)
      : record_(panel + block / format.blocks * format.record_bytes()),
        factors_(as_base(record_ + block % format.blocks * format.groups * kPanelOutputs)),
        lines_(as_base(record_ + format.codes() + block % format.blocks * format.block_bytes())) {}

  // The codes of four inputs, a byte each. Only 8-bit ones are signed.
  INLINE BitVec codes(int quad, int first) const {
    if constexpr (format.bits == 8) return line(quad, first);
    if constexpr (format.bits == 2) return line(quad % 2, first) >> quad / 2 * 2 & 0x03030303;
    if constexpr (format.bits == 3)
      return (moved(line(quad % 2, first), quad / 2 * 2, 3) & 0x18181818) |
             (moved(line(2, first), quad, 5) & 0x20202020);
    const BitVec low = nibbles(line(quad % 4, first), quad >= 4);
    if constexpr (format.bits == 5) return low | (moved(line(4, first), quad, 4) & 0x10101010);
    if constexpr (format.bits == 6) return low | (moved(line(4 + quad / 4, first), quad % 4 * 2, 4) & 0x30303030);
    if constexpr (format.levels != Levels::even)
      return look_up(format.levels == Levels::iq4 ? kIq4Levels : kFp4Levels, low);
    return low;
  }

  INLINE Vec scale(int group, int first) const {
    if constexpr (format.levels == Levels::fp4) {  // 2 ^ (exponent - 128), which is subnormal below an exponent of 2
      const IntVec exponent = load_bytes(record_ + first) & 0xff;
      return (Vec)(exponent < 2 ? (BitVec)(exponent + 1) << 21 : (BitVec)(exponent - 1) << 23);
    }
    const Vec whole = load_as<DType::f16>(record_ + 2 * first);
    if constexpr (format.blocks == 1) return whole;
    const IntVec factor = factors(format.scale_factors(), group, first);
    return (format.bits == 3 ? whole * 0.125f : whole) * as_floats(format.bits == 2 ? factor & 15 : factor);
  }

  INLINE Vec minimum(int group, int first) const {
    const Vec whole = load_as<DType::f16>(record_ + format.minimums() + 2 * first);
    if constexpr (format.blocks == 1) return whole;
    if constexpr (format.bits == 2)
      return -(whole * as_floats(factors(format.scale_factors(), group, first) >> 4 & 15));
    return -(whole * as_floats(factors(format.minimum_factors(), group, first)));
  }

 private:
  INLINE BitVec line(int index, int first) const { return load<BitVec>(lines_ + index * kLineBytes + 4 * first); }
  INLINE IntVec factors(int64_t offset, int group, int first) const {
    return load_bytes(factors_ + offset + group * kPanelOutputs + first);
  }

  // Moves each byte's bit `from` to bit `to`.
  static INLINE BitVec moved(BitVec line, int from, int to) {
    return from < to ? line << (to - from) : line >> (from - to);
  }

  const char *record_, *factors_, *lines_;
};

template <Packing packing>
constexpr DType kHalfType = packing == Packing::f16 ? DType::f16 : DType::bf16;

// Where a row's stored block lies among its inputs.
static INLINE int64_t place_of_block(const View& order, int64_t block, const Team& team) {
  if (!order) return block;
  const int64_t place = order.index(block);
  if (place >= 0 && place < order.shape[0]) return place;
  team.fail("the order of a packed matrix names a block that it does not have");
  return 0;
}

template <Packing packing>
static void unpack_block(const char* panel, int64_t block, int output, float* values) {
  constexpr PackedFormat format = as_multiplied(packing);
  if constexpr (format.is_float()) {
    uint16_t halves[kBlockInputs];
    for (int i = 0; i < kBlockInputs; ++i)
      halves[i] = load<uint16_t>(panel + 2 * ((block * kBlockInputs + i) * kPanelOutputs + output));
    widen_as<kHalfType<packing>>(reinterpret_cast<const char*>(halves), values, kBlockInputs, 0);
  } else {
    const int lane = output % kLanes, first = output - lane;
    const WeightBlock<packing> weights(panel, block);
    uint32_t quads[kQuads];
    UNROLL for (int quad = 0; quad < kQuads; ++quad) quads[quad] = weights.codes(quad, first)[lane];
    UNROLL for (int i = 0; i < kBlockInputs; i += kLanes) {
      const int group = i * format.groups / kBlockInputs;
      const Vec codes = as_floats(load_bytes(reinterpret_cast<const char*>(quads) + i) - format.zero);
      const Vec scaled = codes * weights.scale(group, first)[lane];
      store(values + i, format.has_minimum ? scaled + weights.minimum(group, first)[lane] : scaled);
    }
  }
}

static void run_unpack_rows(const UnpackArgs& args, const Team& team) {
  const auto unpack = with_packing(args.packing, [](auto packing) { return unpack_block<packing.value>; });
  const Range rows = team.share(args.out.shape[0]);
  for (int64_t row = rows.begin; row < rows.end; ++row) {
    const int64_t output = args.ids.index(row);
    if (output < 0 || output >= args.outputs) return team.fail("an index lies outside the rows of a packed matrix");
    for (int64_t block = 0; block < args.out.shape[1] / kBlockInputs; ++block) {
      float values[kBlockInputs];
      unpack(args.panels.at(output / kPanelOutputs), block, output % kPanelOutputs, values);
      narrow(args.out.dtype, values, args.out.at(row, place_of_block(args.order, block, team) * kBlockInputs),
             kBlockInputs);
    }
  }
}

static Task unpack_rows(const UnpackArgs& args) { return make_task(run_unpack_rows, args, 0); }

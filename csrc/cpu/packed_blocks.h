// One block of a packed matrix in registers, and whole rows of it as floats.

// Calls function(constant), where the constant's type holds the packing.
template <int index = 0, typename Function>
static INLINE auto with_packing(Packing packing, Function function) {
  if constexpr (index + 1 < kPackings)
    if (int(packing) != index) return with_packing<index + 1>(packing, function);
  return function(std::integral_constant<Packing, Packing(index)>{});
}

constexpr int kQuads = kBlockInputs / 4;

// 32 inputs of a panel. Each method gives kLanes outputs from `first` on, one in each lane.
// A weight is scale * (code - zero) + minimum.
template <Packing packing>
class WeightBlock {
  static constexpr PackedFormat format = format_of(packing);

 public:
  INLINE WeightBlock(const char* panel, uint64_t block)
      : record_(panel + block / format.blocks * format.record_bytes()),
        inner_(block % format.blocks),
        lines_(record_ + format.codes() + inner_ * format.block_bytes()) {}

  // The codes of four inputs, a byte each. Only 8-bit ones are signed.
  INLINE BitVec codes(int quad, int first) const {
    if constexpr (format.bits == 8) return line(quad, first);
    const BitVec low = line(quad % 4, first) >> quad / 4 * 4 & 0x0f0f0f0f;
    if constexpr (format.bits == 5) return low | (top_bits(line(4, first), quad) & 0x10101010);
    if constexpr (format.bits == 6) return low | (top_bits(line(4 + quad / 4, first), quad % 4 * 2) & 0x30303030);
    return low;
  }

  INLINE Vec scale(int group, int first) const {
    const Vec whole = load_as<DType::f16>(record_ + 2 * first);
    return format.blocks == 1 ? whole : whole * factors(format.scale_factors(), inner_ * format.groups + group, first);
  }

  INLINE Vec minimum(int first) const {
    const Vec whole = load_as<DType::f16>(record_ + format.minimums() + 2 * first);
    return format.blocks == 1 ? whole : -(whole * factors(format.minimum_factors(), inner_, first));
  }

 private:
  INLINE BitVec line(int index, int first) const { return load<BitVec>(lines_ + index * kLineBytes + 4 * first); }
  INLINE Vec factors(int64_t offset, int64_t index, int first) const {
    return load_bytes(record_ + offset + index * kPanelOutputs + first);
  }

  // Moves each byte's bit `from` to bit 4.
  static INLINE BitVec top_bits(BitVec line, int from) { return from < 4 ? line << (4 - from) : line >> (from - 4); }

  const char* record_;
  int64_t inner_;
  const char* lines_;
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
  constexpr PackedFormat format = format_of(packing);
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
      const Vec codes = load_bytes(reinterpret_cast<const char*>(quads) + i) - float(format.zero);
      const Vec scaled = codes * weights.scale(i * format.groups / kBlockInputs, first)[lane];
      store(values + i, format.has_minimum ? scaled + weights.minimum(first)[lane] : scaled);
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

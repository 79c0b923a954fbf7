// The packed product on VNNI and on AMX tiles. Both sum the same integers and scale them alike, so their results are
// the same to the bit, and the number of rows may choose between them.

using QuadInputs = RoundedInputs<Summing::quads>;
static_assert(sizeof(QuadInputs) == 64, "a staged block is one row of a tile");

constexpr int64_t kFewestTileRows = 12;  // from the instructions' costs; it has not been timed
constexpr int kTileBlocks = 8;           // whose sums are stored before any is read, so that loads need not wait

// A group's codes as a second operand, where row q holds quad q. The other rows are zero: they meet the rest of the
// block, and the scales that follow it in the first operand.
struct alignas(64) CodeTile {
  BitVec rows[16];
};

template <int odd>
static INLINE void tile_group_sums(const QuadInputs* x, const CodeTile& codes, BitVec* sums) {
  tile_zero<odd>(), tile_load<2 + odd>(x, sizeof *x), tile_load<4 + odd>(codes.rows, 64);
  tile_byte_dot<odd, 2 + odd, 4 + odd>();
  tile_store<odd>(sums, 64);
}

template <Packing packing>
static void multiply_panels_on_tiles(const PanelJob<QuadInputs>& job) {
  constexpr PackedFormat format = as_multiplied(packing), stored = format_of(packing);
  constexpr int groups = format.groups;
  const TilesInUse tiles;
  CodeTile codes[kTileBlocks][groups] = {};
  GroupScales<packing> scales[kTileBlocks][groups];
  alignas(64) BitVec sums[kTileBlocks][groups][16];
  for (int run = 0; run < job.count; ++run)
    for (int64_t first = 0; first < job.blocks; first += kTileBlocks) {
      const int blocks = std::min<int64_t>(kTileBlocks, job.blocks - first);
      for (int block = 0; block < blocks; ++block) {
        const WeightBlock<packing> weights(job.panels[run], first + block);
        UNROLL for (int group = 0; group < groups; ++group) scales[block][group] = {weights, group, 0};
        UNROLL for (int quad = 0; quad < kQuads; ++quad) codes[block][quad * groups / kQuads].rows[quad] =
            weights.codes(quad, 0) ^ (format.bits == 8 ? 0x80808080 : 0);
      }
      Lookahead next{uintptr_t(job.panels[run]) + (first + blocks) / format.blocks * stored.record_bytes(), 64};
      for (int64_t row = 0; row < job.rows; row += 16) {
        // A tile that overhangs the rows reads the next block's, or else the totals, which follow x in the scratch.
        const QuadInputs* x = job.x + first * job.rows + row;
        for (int block = 0; block < blocks; ++block) UNROLL for (int group = 0; group < groups; ++group) {
            if ((block * groups + group) % 2)
              tile_group_sums<1>(x + block * job.rows, codes[block][group], sums[block][group]);
            else
              tile_group_sums<0>(x + block * job.rows, codes[block][group], sums[block][group]);
          }
        for (int64_t i = 0; i < std::min<int64_t>(16, job.rows - row); ++i) {
          if (row == 0) UNROLL for (int line = 0; line <= stored.bits / 2; ++line) next.advance();
          float* place = job.totals_of(run) + (row + i) * kPanelOutputs;
          Vec total = load(place);
          for (int block = 0; block < blocks; ++block) {
            const QuadInputs& inputs = x[block * job.rows + i];
            UNROLL for (int group = 0; group < groups; ++group) {
              const uint32_t start = is_centred(format) ? inputs.start_for<format.bits>(group) : 0;
              total = scales[block][group].added_to(total, sums[block][group][i] + start, {inputs, group});
            }
          }
          store(place, total);
        }
      }
    }
}

struct PackedOnTiles {
  using Inputs = QuadInputs;

  template <Packing packing>
  static constexpr PackedOnVectors<Inputs>::Multiply multiply() {
    if constexpr (!format_of(packing).is_float()) return multiply_panels_on_tiles<packing>;
    return nullptr;
  }
};

Task packed_linear_amx(const PackedArgs& args) {
  const bool on_tiles = args.x.shape[0] >= kFewestTileRows && !format_of(args.packings[0]).is_float();
  return on_tiles ? packed_task<PackedOnTiles>(args) : packed_linear_vnni(args);
}

Task grouped_linear_amx(const GroupedArgs& args) {
  const bool has_codes = args.packing && !format_of(*args.packing).is_float();
  const bool on_tiles = has_codes && args.x.shape[0] >= kFewestTileRows * args.weights.shape[0];
  return on_tiles ? grouped_task<PackedGroups<PackedOnTiles>>(args) : grouped_linear_vnni(args);
}

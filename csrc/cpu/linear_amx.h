// The bf16 product on AMX tiles. Sixteen unpacked weight rows are the first operand, so the weights are
// read where they lie; x is the operand that gets packed, and the result comes out transposed.
// Tiles 0-1 hold sums, 2 weights, 4-5 inputs: each is 16 rows of 64 bytes.

#ifdef ONLINESPEC_EMULATE
#include "tiles_emulated.h"
#else
struct alignas(64) TileConfig {
  uint8_t palette, start_row, reserved[14];
  uint16_t row_bytes[16];
  uint8_t rows[16];
};
static const TileConfig kTileConfig = {1, 0, {}, {64, 64, 64, 64, 64, 64}, {16, 16, 16, 16, 16, 16}};

// Spelled as assembly because GCC's intrinsics do not tell the optimiser which memory they touch.
#define TILE_CONFIGURE() asm volatile("ldtilecfg %0" ::"m"(kTileConfig) : "memory")
#define TILE_RELEASE() asm volatile("tilerelease" ::: "memory")
#define TILE_ZERO(tile) asm volatile("tilezero %%tmm" #tile ::: "memory")
#define TILE_LOAD(tile, base, stride) \
  asm volatile("tileloadd (%0,%1,1), %%tmm" #tile ::"r"(base), "r"(int64_t(stride)) : "memory")
#define TILE_STORE(tile, base, stride) \
  asm volatile("tilestored %%tmm" #tile ", (%0,%1,1)" ::"r"(base), "r"(int64_t(stride)) : "memory")
#define TILE_DOT(sums, first, second) asm volatile("tdpbf16ps %%tmm" #second ", %%tmm" #first ", %%tmm" #sums ::: "memory")
#endif

constexpr int64_t kAmxBlockRows = 128;

struct AmxScratch {
  Vec* packed;  // [group of 16 rows][input pair][row]
  Vec* sums;

  AmxScratch(const LinearArgs& args, Arena& arena)
      : packed(arena.take<Vec>(kAmxBlockRows / 16 * args.x.shape[1] / 2)), sums(arena.take<Vec>(16)) {}
};

// Four perfect shuffles transpose 16 x 16 items of 32 bits.
static INLINE void transpose(Vec* rows) {
  UNROLL for (int pass = 0; pass < 4; ++pass) {
    Vec mixed[16];
    UNROLL for (int i = 0; i < 8; ++i) {
      mixed[2 * i] = SHUFFLE(IntVec, rows[i], rows[i + 8], 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
      mixed[2 * i + 1] =
          SHUFFLE(IntVec, rows[i], rows[i + 8], 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
    }
    UNROLL for (int i = 0; i < 16; ++i) rows[i] = mixed[i];
  }
}

static void pack_pairs(const View& x, Range rows, Vec* packed) {
  for (int64_t first = rows.begin; first < rows.end; first += 16)
    for (int64_t k = 0; k < x.shape[1]; k += 32, packed += 16) {
      for (int64_t i = 0; i < 16; ++i) packed[i] = first + i < rows.end ? load(x.at(first + i, k)) : Vec{};
      transpose(packed);
    }
}

static void store_sums(const LinearArgs& args, Vec* sums, Range rows, int64_t column) {
  transpose(sums);
  const Vec bias = args.bias ? load_as<DType::bf16>(args.bias.at(column)) : Vec{};
  for (int64_t i = 0; i < 16 && rows.begin + i < rows.end; ++i)
    store_as<DType::bf16>(args.out.at(rows.begin + i, column), sums[i] + bias);
}

static void run_linear_amx(const LinearArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const AmxScratch scratch(args, arena);
  const int64_t inputs = args.x.shape[1], pairs = inputs / 2, stride = args.weight.stride[0];
  const Range strips = team.share(args.weight.shape[0] / 16);
  if (strips.begin == strips.end) return;
  TILE_CONFIGURE();
  for (int64_t first = 0; first < args.x.shape[0]; first += kAmxBlockRows) {
    const int64_t last = std::min(first + kAmxBlockRows, args.x.shape[0]);
    pack_pairs(args.x, {first, last}, scratch.packed);
    for (int64_t column = strips.begin * 16; column < strips.end * 16; column += 16) {
      uintptr_t next_strip = reinterpret_cast<uintptr_t>(args.weight.at(column)) + 16 * stride;
      for (int64_t row = first; row < last; row += 32) {
        const Vec* x = scratch.packed + (row - first) / 16 * pairs;
        const bool two_groups = row + 16 < last;
        TILE_ZERO(0);
        TILE_ZERO(1);
        for (int64_t k = 0; k < inputs; k += 32, x += 16) {
          if (row == first)
            UNROLL for (int line = 0; line < 16; ++line, next_strip += 64)
              __builtin_prefetch(reinterpret_cast<const void*>(next_strip), 0, 3);
          TILE_LOAD(2, args.weight.at(column, k), stride);
          TILE_LOAD(4, x, 64);
          TILE_DOT(0, 2, 4);
          if (!two_groups) continue;
          TILE_LOAD(5, x + pairs, 64);
          TILE_DOT(1, 2, 5);
        }
        TILE_STORE(0, scratch.sums, 64);
        store_sums(args, scratch.sums, {row, last}, column);
        if (!two_groups) continue;
        TILE_STORE(1, scratch.sums, 64);
        store_sums(args, scratch.sums, {row + 16, last}, column);
      }
    }
  }
  TILE_RELEASE();
}

// The choice depends on the weights alone, never on the number of rows, so rounding does not either.
Task linear_amx(const LinearArgs& args) {
  const View& weight = args.weight;
  const bool whole_tiles = weight.dtype == DType::bf16 && weight.shape[0] % 16 == 0 && weight.shape[1] % 32 == 0;
  return whole_tiles ? task_with<AmxScratch>(run_linear_amx, args) : linear(args);
}

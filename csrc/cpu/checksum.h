// The sum of a keyed mix of every 32-bit word. It does not depend on how the words are shared out.

template <typename Word>
static INLINE Word mixed(Word word, Word key) {
  const Word product = (word ^ key) * 0x2c1b3c6du;
  return product ^ product >> 15;
}

static void run_checksum(const ChecksumArgs& args, const Team& team) {
  constexpr int kRuns = 4, kLine = 16;  // distant runs of cache lines, read side by side as in linear_few.h
  constexpr uint32_t kKeyStep = 0x9e3779b1;
  const char* data = args.values.at();
  const int64_t bytes = args.values.shape[0] * item_size(args.values.dtype),
                run = bytes / (4 * kLine * kRuns * team.size);
  const BitVec lane_keys = (BitVec)lane_numbers() * kKeyStep;
  BitVec totals{};
  for (int64_t line = 0; line < run; ++line)
    UNROLL for (int index = 0; index < kRuns; ++index) UNROLL for (int part = 0; part < kLine; part += kLanes) {
      const int64_t word = ((team.rank * kRuns + index) * run + line) * kLine + part;
      totals += mixed(load<BitVec>(data + 4 * word), lane_keys + uint32_t(word) * kKeyStep);
    }
  uint32_t total = 0;
  for (int lane = 0; lane < kLanes; ++lane) total += totals[lane];
  for (int64_t word = run * kLine * kRuns * team.size + team.rank; 4 * word < bytes; word += team.size) {
    uint32_t value = 0;
    std::memcpy(&value, data + 4 * word, std::min<int64_t>(bytes - 4 * word, 4));
    total += mixed(value, uint32_t(word) * kKeyStep);
  }

  int64_t* out = args.out.at<int64_t>();
  if (team.rank == 0) *out = 0;
  team.barrier();
  __atomic_fetch_add(out, total, __ATOMIC_RELAXED);
  team.barrier();
  if (team.rank == 0) *out &= UINT32_MAX;
}

static Task checksum(const ChecksumArgs& args) { return make_task(run_checksum, args, 0); }

// out = x weight^T + bias, on the model's own row-major weights, for up to three weights that share x.
//
// Each output is summed in one fixed order, so it depends neither on the other rows nor on the threads. Lane l
// chains the products that step_half puts in that lane, and the lanes are added up as `sums` does it.

// The threads share out the outputs of all projections as one range, cut at multiples of `unit`. This is the
// part of one projection that falls to the thread `owner`.
static Range share_of_outputs(const LinearArgs& args, const Projection& projection, int64_t unit, const Team& team,
                              int owner) {
  int64_t before = 0, all = 0;
  for (const Projection& each : args) {
    if (&each == &projection) before = all;
    all += ceil_div(each.out.shape[1], unit);
  }
  const Range units = team.share_of(owner, all);
  const int64_t outputs = projection.out.shape[1];
  return {std::clamp<int64_t>((units.begin - before) * unit, 0, outputs),
          std::clamp<int64_t>((units.end - before) * unit, 0, outputs)};
}

// Cuts every share into pieces of `piece_size` outputs, and has some thread call visit(projection, share, piece)
// for each. A thread that is done with its own helps the others.
template <typename Visit>
static INLINE void for_each_piece(const LinearArgs& args, int64_t unit, int64_t piece_size, const Team& team,
                                  Visit visit) {
  for (int turn = 0, owner; (owner = team.owner_in_turn(turn)) >= 0; ++turn) {
    Range shares[kMostProjections];
    int64_t starts[kMostProjections + 1] = {0};
    for (int i = 0; i < args.count; ++i) {
      shares[i] = share_of_outputs(args, args.projections[i], unit, team, owner);
      starts[i + 1] = starts[i] + ceil_div(shares[i].end - shares[i].begin, piece_size);
    }
    for (int64_t piece; (piece = team.claim(owner, starts[args.count])) >= 0;) {
      const int i = std::upper_bound(starts, starts + args.count, piece) - starts - 1;
      visit(args.projections[i], shares[i], piece - starts[i]);
    }
  }
}

// A product that reads its share as several runs prefetches so many bytes ahead in each. These are the bytes before.
template <int unit, int runs, int bytes>
static void fetch_starts_of_runs(const LinearArgs& args, const Team& team) {
  for (const Projection& projection : args) {
    const Range share = share_of_outputs(args, projection, unit, team, team.rank);
    for (int64_t row = share.begin; row < share.end; row += ceil_div(share.end - share.begin, runs)) {
      Lookahead start{uintptr_t(projection.weight.at(row)), 64};
      for (int line = 0; line < bytes / 64; ++line) start.advance();
    }
  }
}

#include "linear_blocked.h"
#include "linear_few.h"

static Task linear(const LinearArgs& args) {
  if (args.x.shape[0] > kFewRows) return task_with<BlockedScratch>(run_linear_blocked, args);
  return task_with<FewRowsScratch>(run_linear_few, args, fetch_starts_of_runs<1, kTileColumns, kPrefetchBytes>);
}

// Attention of a tree (or a chain) over the cache, with an online softmax.
//
// Keys are cut into blocks by their position in the text. Each block gives a partial softmax of its own, and these
// are merged from first to last. So a token's output depends neither on where in a tree it stands, nor on the other
// queries, nor on which thread took which block.

#include "attention_queries.h"

#include "attention_block.h"

// A job is one tile of queries. The jobs' keys, laid end to end, are cut into pieces of equal cost, which the threads
// claim. Successive pieces that one thread takes form a *stretch*: on equal cores, its whole share. The stretch in
// which a job starts finishes it, and the later ones hand their blocks' partials over to that one.
struct Job {
  static constexpr int64_t kCostOfReading = 8;  // a key, counted in queries
  int64_t row, kv_head, first_query;
  Range keys;  // an estimate, which only balances the load
  int64_t cost_per_key;

  static int64_t group(const AttentionArgs& args) { return args.query.shape[2] / args.cache.keys.shape[1]; }
  static int64_t tiles(const AttentionArgs& args) { return ceil_div(args.query.shape[1] * group(args), kQueryTile); }
  static int64_t count(const AttentionArgs& args) {
    return args.query.shape[0] * args.cache.keys.shape[1] * tiles(args);
  }

  Job(const AttentionArgs& args, int64_t number) {
    const int64_t kv_heads = args.cache.keys.shape[1], heads = number / tiles(args);
    row = heads / kv_heads, kv_head = heads % kv_heads, first_query = number % tiles(args) * kQueryTile;
    const int64_t queries = std::min<int64_t>(kQueryTile, args.query.shape[1] * group(args) - first_query);
    const int64_t length = std::clamp<int64_t>(args.cache.lengths.index(row), 0, args.cache.map.capacity());
    const int64_t first = length + first_query / group(args),
                  end = length + ceil_div(first_query + queries, group(args));
    keys = {args.window ? std::max<int64_t>(first - args.window, 0) : 0, end};
    cost_per_key = queries + kCostOfReading;
  }

  int64_t cost() const { return (keys.end - keys.begin) * cost_per_key; }

  // The block at which a share ends that has this much of the job's cost before its end.
  int64_t block_at(int64_t spent) const {
    if (spent <= 0) return 0;
    return spent >= cost() ? INT32_MAX : (keys.begin + spent / cost_per_key + kKeyBlock / 2) / kKeyBlock;
  }
};

static void write_outputs(const AttentionArgs& args, const QueryTile& tile, const AttentionScratch& scratch) {
  const Matrix sums = scratch.partial(0).sums;
  for (int i = 0; i < tile.count; ++i) {
    const Query& query = tile.queries[i];
    float total = sum(load(sums.at(i, scratch.width)));
    if (args.sinks)
      total += std::exp(scalar(args.sinks.dtype, args.sinks.at(query.head)) - scratch.partial(0).largest[i]);
    const float share = 1 / total;
    for (int64_t d = 0; d < scratch.size; d += kLanes)
      store(sums.at(i, d), query.sees.end ? load(sums.at(i, d)) * share : Vec{});
    narrow(args.out.dtype, sums.at(i), args.out.at(tile.row, query.node, query.head), scratch.size);
  }
}

// Merges the blocks into partial 0 if this stretch `finishes` the job. It `follows` if it has just done the row's
// previous head. Returns false if a page is missing.
template <typename Products>
static bool attend_blocks(const Products& products, const QueryTile& tile, Range blocks, bool finishes, bool follows) {
  const AttentionArgs& args = products.args;
  const AttentionScratch& scratch = products.scratch;
  if (blocks.begin >= blocks.end) return true;
  KeyBlock located[2];
  if (!located[blocks.begin % 2].locate(args.cache, tile, tile.kv_head, blocks.begin, scratch.zeros)) return false;
  // Each block's keys are fetched during the one before, which for the first is the last of the previous head.
  const KeyBlock& first = located[blocks.begin % 2];
  if (!follows) prefetch_entries(first.keys, first.count, scratch.size * item_size(args.cache.keys.dtype));
  const bool next_head_follows = Job::tiles(args) == 1 && tile.kv_head + 1 < args.cache.keys.shape[1];
  for (int i = 0; i < tile.count; ++i)
    products.load_query(i, args.query.at(tile.row, tile.queries[i].node, tile.queries[i].head));
  for (int64_t block = blocks.begin; block < blocks.end; ++block) {
    KeyBlock& next = located[(block + 1) % 2];
    next.count = 0;
    if (block + 1 < blocks.end) {
      if (!next.locate(args.cache, tile, tile.kv_head, block + 1, scratch.zeros)) return false;
    } else if (next_head_follows) {
      if (!next.locate(args.cache, tile, tile.kv_head + 1, tile.sees.begin / kKeyBlock, scratch.zeros)) return false;
    }
    const PartialSoftmax partial = scratch.partial(finishes ? 1 : 2 + scratch.handover->blocks++);
    attend_block(products, tile, located[block % 2], next, partial);
    if (finishes) scratch.partial(0).merge(partial, tile.count);
  }
  return true;
}

// Attends to one piece of the cost. The stretch that it belongs to starts at `origin`.
template <typename Products>
static void attend_piece(const Products& products, Range piece, int64_t origin, const Team& team) {
  const AttentionArgs& args = products.args;
  const AttentionScratch& scratch = products.scratch;
  Handover& handover = *scratch.handover;
  QueryTile tile;
  for (int64_t number = 0, spent = 0, jobs = Job::count(args);
       number < jobs && std::max(spent, piece.begin) < piece.end; ++number) {
    const Job job(args, number);
    const int64_t start = std::exchange(spent, spent + job.cost());
    if (spent <= piece.begin) continue;
    if (!tile.load(args, job.row, job.kv_head, job.first_query))
      return team.fail("tree_attention: a token falls outside the cache");
    const Range blocks{std::max(tile.sees.begin / kKeyBlock, job.block_at(piece.begin - start)),
                       std::min(ceil_div(tile.sees.end, kKeyBlock), job.block_at(piece.end - start))};
    const bool finishes = start >= origin, starts = start >= piece.begin;
    const bool follows = starts && start > origin && job.kv_head > 0 && Job::tiles(args) == 1;
    if (!finishes &&
        (2 + handover.blocks + blocks.end - blocks.begin) * scratch.partial_floats() > scratch.piece_floats)
      return team.fail("tree_attention: a length changed while it ran");
    if (starts) scratch.partial(0).clear(tile.count);
    if (!attend_blocks(products, tile, blocks, finishes, follows))
      return team.fail("tree_attention: a page lies outside the cache");
    if (!finishes)
      handover.job = number;
    else if ((handover.begun = spent > piece.end ? number : -1) < 0)
      write_outputs(args, tile, scratch);
  }
}

// Finishes the job that the stretch from `piece` on has begun, if any, with what the later ones have handed over.
static void finish_job(const AttentionArgs& args, const AttentionScratch& own, int64_t piece, const Team& team) {
  const AttentionScratch scratch = own.for_piece(piece, team);
  const int64_t number = scratch.handover->begun;
  if (number < 0) return;
  const Job job(args, number);
  QueryTile tile;
  if (!tile.load(args, job.row, job.kv_head, job.first_query))
    return team.fail("tree_attention: a token falls outside the cache");
  for (int64_t later = piece + 1; later < team.size * own.pieces; ++later) {
    const AttentionScratch other = own.for_piece(later, team);
    if (other.handover->job > number) break;
    for (int64_t block = 0; other.handover->job == number && block < other.handover->blocks; ++block)
      scratch.partial(0).merge(other.partial(2 + block), tile.count);
  }
  write_outputs(args, tile, scratch);
}

template <typename Products>
static void run_tree_attention(const AttentionArgs& args, const Team& team) {
  Arena arena(team.scratch);
  const AttentionScratch scratch(args, arena);
  std::memset(scratch.zeros, 0, 4 * scratch.size);
  int64_t cost = 0;
  for (int64_t number = 0, jobs = Job::count(args); number < jobs; ++number) cost += Job(args, number).cost();
  const int64_t all = team.size * scratch.pieces;
  int64_t first = 0, next = -1;  // the piece that the current stretch starts with, and the one that would extend it
  for (Claims pieces(team, all); pieces.next(); next = *pieces + 1) {
    *scratch.for_piece(*pieces, team).handover = {};
    if (*pieces != next) first = *pieces;
    const AttentionScratch stretch = scratch.for_piece(first, team);
    attend_piece(Products{args, stretch}, {cost * *pieces / all, cost * (*pieces + 1) / all}, cost * first / all, team);
  }
  team.barrier();
  for (int64_t piece = 0; piece < scratch.pieces; ++piece)
    finish_job(args, scratch, team.rank * scratch.pieces + piece, team);
}

static Task tree_attention(const AttentionArgs& args) {
  return task_with<AttentionScratch>(run_tree_attention<VectorProducts>, args);
}

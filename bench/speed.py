"""Times one request at a time beside the peers: greedy, bfloat16, default settings, each stream from a cold start.

Stages: the four streams and Spec-Bench beside the peers; the cases where speculation may not pay; the target pass
beside its floor; the check that no text differs from plain decoding. Each is kept in --work, so a rerun resumes.
"""

import argparse
import statistics
from collections import defaultdict
from contextlib import ExitStack
from functools import cache, partial
from itertools import cycle, islice
from pathlib import Path

import against_plain
import floor
import torch
from common import kept, loops, machine, resume_only_with, synced, table, total, write_curve
from peers import add_peer_options, start_peers
from streams import LARGER_TREES, TAIL, count_same_as_plain, run_stream, speed, stats_of

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model

STREAMS, NEW_TOKENS = ("gsm8k", "spider", "mbpp", "finance"), 128
TRIAL_PROMPTS = 3  # from the files' ends; on these the peers warm up and show their fastest form
NGRAM = "our `ngram`, bfloat16"
LIKE_LENGTHS = (0.8, 1.25)  # shorter answers would give prefill a larger share of a peer's time
QUICK = {"streams": ["gsm8k"], "limit": 48, "scale": 0, "shapes": [], "larger_trees": False}
SPEC_BENCH = ("translation", "summarization", "qa", "math_reasoning", "rag")  # its other categories are MT-Bench's


def measure(arguments, stack):
    source, keep = arguments.model or demo_model_file(), partial(kept, arguments.work)
    model, tokenizer = load_model(source, "bfloat16")
    records = {name: read_prompts(arguments.prompts / f"{name}.jsonl") for name in arguments.streams}
    held_out = [records[name].pop() for name in islice(cycle(arguments.streams), TRIAL_PROMPTS)]
    for name, own in records.items():
        records[name] = own[:: arguments.spec_bench_step] if name == "spec_bench" else own[: arguments.limit]
    prompts = {name: [encode_prompt(tokenizer, each.messages) for each in own] for name, own in records.items()}
    trials = [encode_prompt(tokenizer, each.messages) for each in held_out]
    peers = cache(lambda: start_peers(arguments, source, model, trials, NEW_TOKENS, stack))

    def stream(name):
        every = max(len(prompts[name]) // arguments.samples, 1)
        scratch = arguments.work / f"state-{name}" if arguments.larger_trees and name != "spec_bench" else None
        beside = {NGRAM: synced(Engine(model, "ngram"))}
        return run_stream(model, prompts[name], peers(), every, NEW_TOKENS, scratch, beside)

    streams = {name: keep(name, partial(stream, name)) for name in prompts}
    first = prompts[arguments.streams[0]]
    cases = against_plain.cases(model, tokenizer, first, arguments.scale) if arguments.scale else {}
    plain = {
        name: keep(name, partial(against_plain.compare, model, tokenizer, case, NEW_TOKENS))
        for name, case in cases.items()
    }
    stack.close()  # the largest shape needs the peers' memory
    floors = [
        keep(f"{shape}-{context}", partial(floor.measure_apart, shape, context))
        for shape in arguments.shapes
        for context in floor.CONTEXTS
    ]
    for name, own in streams.items():
        own["same"] = keep(f"same-{name}", partial(count_same_as_plain, model, prompts[name], own["texts"], NEW_TOKENS))
    categories = defaultdict(set)
    for index, record in enumerate(records.get("spec_bench", [])):
        categories[record.fields["category"] if record.fields["category"] in SPEC_BENCH else "mt_bench"].add(index)
    return streams, categories, plain, floors


def shared_with(stream, peer, among=None):
    """Returns our total and the peer's, over the prompts that both have answered."""
    sample = {index for index, _ in stream["stats"][peer] if among is None or index in among}
    return total(stats_of(stream, "ours", sample)), total(stats_of(stream, peer, sample))


def peers_of(stream):
    """Maps the peers' names to the same with their form. A resumed run may have found another form faster."""
    return {name.rpartition(", ")[0]: name for name in stream["stats"] if name != "ours"}


def print_peers(streams):
    rows = [["ours, tokens/s", *(f"{speed(stream, 'ours'):.0f}" for stream in streams.values()), "", "bfloat16", ""]]
    for peer in peers_of(next(iter(streams.values()))):
        named = [(stream, peers_of(stream)[peer]) for stream in streams.values()]
        pairs = [shared_with(stream, name) for stream, name in named]
        ratios = [ours.tokens_per_second / theirs.tokens_per_second for ours, theirs in pairs]
        lengths = sorted(theirs.tokens / ours.tokens for ours, theirs in pairs)
        rows.append([f"over {peer}", *(f"{ratio:.2f}" for ratio in (*ratios, statistics.geometric_mean(ratios)))])
        rows[-1] += [" or ".join(sorted({name.rpartition(", ")[2] for _, name in named}))]
        is_alike = LIKE_LENGTHS[0] <= lengths[0] and lengths[-1] <= LIKE_LENGTHS[1]
        rows[-1] += [f"{lengths[0]:.2f} to {lengths[-1]:.2f}" + ("" if is_alike else ": NOT COMPARABLE")]
    print("\n" + table(["", *streams, "Geometric mean", "Form", "Its answers' length over ours"], rows))


def print_spec_bench(stream, categories):
    peers, rows = peers_of(stream).values(), []
    for category, members in categories.items():
        own, pairs = total(stats_of(stream, "ours", members)), [shared_with(stream, each, members) for each in peers]
        ratios = [f"{ours.tokens_per_second / theirs.tokens_per_second:.2f}" for ours, theirs in pairs if ours.tokens]
        rows.append([category, len(members), f"{own.tokens_per_second:.0f}", f"{own.accepted_length:.2f}", *ratios])
    print("\n" + table(["Spec-Bench", "Prompts", "Tokens/s", "Tokens per pass", *(f"Over {p}" for p in peers)], rows))


def print_rounds(streams):
    rows = []
    for name, stream in streams.items():
        own, count = stats_of(stream, "ours"), len(stream["texts"])
        lengths = [total(own).accepted_length, total(own[-TAIL:]).accepted_length]
        larger = [f"{length:.2f}" for length in (stream["larger_trees"] or {}).values()] or [""] * len(LARGER_TREES)
        checks = [f"{sum(map(loops, stream['texts']))}/{count}", f"{stream['same']}/{count}"]
        rows.append([name, *(f"{length:.2f}" for length in lengths), *larger, *checks])
    header = ["Tokens per pass", "All", f"Last {TAIL}", *(f"Those with {nodes} nodes" for nodes in LARGER_TREES)]
    print("\n" + table([*header, "End in a loop", "Same text as `none`"], rows))

    rows = []
    for name in streams:
        own, prefill = total(stats_of(streams[name], "ours")), streams[name]["prefill_seconds"]
        parts = [own.verify_seconds, own.draft_seconds, prefill, own.learn_seconds]
        whole = own.decode_seconds + own.learn_seconds
        rows.append([name, *(f"{part / own.rounds * 1e3:.1f}" for part in (*parts, whole - sum(parts), whole))])
    print("\n" + table(["ms a round", "Target pass", "Drafting", "Prefill", "Learning", "The rest", "All"], rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", type=Path, help=f"a folder of .jsonl files: {', '.join(STREAMS)}, spec_bench")
    parser.add_argument("--model", help="a hub id, a folder or, for llama.cpp, a .gguf file; default: SmolLM2")
    parser.add_argument("--streams", nargs="+", default=[*STREAMS, "spec_bench"], help="the prompt files to use")
    parser.add_argument("--quick", action="store_true", help="only 48 prompts of gsm8k, in under ten minutes")
    add_peer_options(parser)
    parser.add_argument("--limit", type=int, default=400, help="prompts in each stream")
    parser.add_argument("--samples", type=int, default=12, help="of each stream, for the slower decoders")
    parser.add_argument("--spec-bench-step", type=int, default=1, metavar="N", help="use every Nth of its prompts")
    parser.add_argument("--larger-trees", action=argparse.BooleanOptionalAction, default=True, help="replay with them")
    parser.add_argument("--scale", type=int, default=1, help="multiplies the calls of the cases beside `none`")
    parser.add_argument("--shapes", nargs="*", choices=floor.SHAPES, default=list(floor.SHAPES), help="7B needs 19 GB")
    parser.add_argument("--work", type=Path, default=Path("bench/results/speed"))
    if parser.parse_args().quick:
        parser.set_defaults(**QUICK, work=Path("bench/results/quick"))
    arguments = parser.parse_args()
    resume_only_with(parser, arguments.work, [machine(), vars(arguments) | {"shapes": None}])
    with ExitStack() as stack:
        streams, categories, plain, floors = measure(arguments, stack)
    for name, stream in streams.items():
        write_curve(arguments.work / f"{name}.jsonl", stats_of(stream, "ours"))
        write_curve(arguments.work / f"{name}, ngram.jsonl", stats_of(stream, NGRAM))
    print(machine())
    if uniform := {name: stream for name, stream in streams.items() if name != "spec_bench"}:
        print_peers(uniform)
    if categories:
        print_spec_bench(streams["spec_bench"], categories)
    print_rounds(streams)
    if plain:
        print("\n" + against_plain.as_table(plain))
    if floors:
        print("\n" + table(floor.HEADER, floors))


if __name__ == "__main__":
    with torch.no_grad():
        main()

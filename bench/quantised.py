"""Compares ours with llama.cpp on one packed GGUF file: streams from a cold start, the first token, and accuracy.

Each stage is kept in --work, so a rerun resumes.
"""

import argparse
import statistics
import time
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from common import kept, machine, resume_only_with, synced, table, take_turns, total
from peer_process import Peer
from peers import fastest
from speed import NEW_TOKENS, STREAMS, TRIAL_PROMPTS, shared_with
from streams import count_same_as_plain, run_stream, speed, stats_of

from onlinespec_fast import Engine, load_gguf
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.core.cache import Cache
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model
from onlinespec_fast.targets import make_target

LONG_PROMPT, LONG_PROMPTS = 1024, 5
TEXTS, TEXT_TOKENS = 48, 256  # news articles from Spec-Bench's summarization prompts
ATTENTIONS = {"plain attention": False, "flash attention": True}


def start_llama(arguments, stack, **settings):
    """Starts llama.cpp with each kind of attention, and returns the peers by that kind."""
    start = partial(Peer, arguments.llama_python, "llama.cpp", arguments.work / "peers.log", model=str(arguments.model))
    peers = {}
    for name, flash in ATTENTIONS.items():
        peers[name] = start(threads=torch.get_num_threads(), flash=flash, **settings)
        stack.callback(peers[name].close)
    return peers


def first_token(model, peers):
    """Returns each decoder's median seconds to a first token. Prompts are random tokens, so no cache knows them."""
    torch.manual_seed(0)
    warm_up, *timed = torch.randint(100, model.config.vocab_size // 2, (1 + LONG_PROMPTS, 1, LONG_PROMPT))
    decoders = {"ours": synced(Engine(model)), **peers}
    take_turns([warm_up], decoders, {}, 1, 1)
    return {
        name: statistics.median(each.decode_seconds + each.learn_seconds for each in stats.values())
        for name, stats in take_turns(timed, decoders, {}, 1, 1)[1].items()
    }


def runner_logits(target, ids):
    logits = torch.empty(1, ids.shape[1], target.vocabulary, dtype=target.logits_dtype)
    target.forward(ids, Cache.blank(target.layout, ids.shape[1], target.device), logits=logits)
    return logits[0]


def divergences(arguments, model, tokenizer):
    """Returns the mean KL, in nats a token, from the file's values in float32, and how often the top token is ours."""
    records = read_prompts(arguments.prompts / "spec_bench.jsonl")
    articles = [each.messages[0]["content"] for each in records if each.fields["category"] == "summarization"]
    # A start that all texts share would be rounded alike in each, so one position's luck would count TEXTS times.
    articles = [each.removeprefix("Summarize: ") for each in articles[:TEXTS]]
    texts = [tokenizer(each, return_tensors="pt")["input_ids"][:, :TEXT_TOKENS] for each in articles]
    exact, target, path = load_model(arguments.model, "float32")[0], make_target(model), arguments.work / "logits.npy"
    target.allocate(TEXT_TOKENS)
    target.cover(TEXT_TOKENS)

    def peer_logits(peer, ids):
        peer.generate(ids.tolist(), 1)
        return torch.from_numpy(np.load(path))

    with ExitStack() as stack:
        ways = {"ours": partial(runner_logits, target), "our model's own forward": lambda ids: model(ids).logits[0]}
        for name, peer in start_llama(arguments, stack, logits_to=str(path)).items():
            ways[f"llama.cpp, {name}"] = partial(peer_logits, peer)
        sums = {name: torch.zeros(2, dtype=torch.float64) for name in ways}
        for ids in texts:
            truth = exact(ids).logits[0].double().log_softmax(-1)
            logits = {name: way(ids) for name, way in ways.items()}
            for name, own in logits.items():
                sums[name][0] += (truth.exp() * (truth - own.double().log_softmax(-1))).sum()
                sums[name][1] += (own.argmax(-1) == logits["ours"].argmax(-1)).sum()
    path.unlink()
    return {name: (each / sum(ids.shape[1] for ids in texts)).tolist() for name, each in sums.items()}


def measure(arguments, stack):
    started, keep = time.perf_counter(), partial(kept, arguments.work)
    model, tokenizer = load_gguf(arguments.model)
    load_seconds = keep("load", partial(float, time.perf_counter() - started))
    records = {name: read_prompts(arguments.prompts / f"{name}.jsonl") for name in arguments.streams}
    trials = [encode_prompt(tokenizer, records[arguments.streams[0]].pop().messages) for _ in range(TRIAL_PROMPTS)]
    prompts = {
        name: [encode_prompt(tokenizer, each.messages) for each in own[: arguments.limit]]
        for name, own in records.items()
    }
    llamas = cache(lambda: {name: peer.complete for name, peer in start_llama(arguments, stack).items()})

    @cache
    def peers():
        plain = {"none": Engine(model, "none").complete}
        take_turns(trials, plain, {}, 1, NEW_TOKENS)
        return plain | {"llama.cpp": llamas()[fastest(llamas(), trials, NEW_TOKENS)]}

    def stream(name):
        result = run_stream(model, prompts[name], peers(), max(len(prompts[name]) // arguments.samples, 1), NEW_TOKENS)
        return result | {"same": count_same_as_plain(model, prompts[name], result["texts"], NEW_TOKENS)}

    streams = {name: keep(name, partial(stream, name)) for name in prompts}
    first = keep("first-token", lambda: first_token(model, llamas()))
    return load_seconds, streams, first, keep("divergences", partial(divergences, arguments, model, tokenizer))


def print_streams(streams):
    rows, ratios = [], []
    for name, stream in streams.items():
        ours, theirs = shared_with(stream, "llama.cpp")
        ratios.append([each / theirs.tokens_per_second for each in (speed(stream, "none"), ours.tokens_per_second)])
        speeds = [f"{speed(stream, 'ours'):.0f}", f"{total(stats_of(stream, 'ours')).accepted_length:.2f}"]
        checks = [f"{theirs.tokens / ours.tokens:.2f}", f"{stream['same']}/{len(stream['texts'])}"]
        rows.append(
            [name, *speeds, f"{theirs.tokens_per_second:.0f}", *(f"{each:.2f}" for each in ratios[-1]), *checks]
        )
    means = [f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True)]
    header = ["Stream", "Tokens/s", "Tokens per pass", "llama.cpp's tokens/s", "`none` over it", "The default over it"]
    header += ["Its answers' length over ours", "Same text as `none`"]
    print(table(header, [*rows, ["Geometric mean", "", "", "", *means, "", ""]]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", type=Path, help=f"a folder of .jsonl files: {', '.join(STREAMS)}, spec_bench")
    parser.add_argument("--llama-python", required=True, help="the interpreter of an environment with llama-cpp-python")
    parser.add_argument("--model", type=Path, help="a .gguf file; default: SmolLM2-135M-Instruct")
    parser.add_argument("--streams", nargs="+", default=STREAMS, help="the prompt files to use")
    parser.add_argument("--limit", type=int, default=400, help="prompts in each stream")
    parser.add_argument("--samples", type=int, default=20, help="of each stream, for `none` and llama.cpp")
    parser.add_argument("--work", type=Path, default=Path("bench/results/quantised"))
    arguments = parser.parse_args()
    arguments.model = arguments.model or demo_model_file()
    resume_only_with(parser, arguments.work, [machine(), vars(arguments)])
    with ExitStack() as stack:
        load_seconds, streams, first, divergence = measure(arguments, stack)
    print(f"{machine()}\n{arguments.model.name} loads in {load_seconds:.1f} s.\n")
    print_streams(streams)
    rows = [[name, f"{each * 1e3:.0f}", f"{each / first['ours']:.2f}"] for name, each in first.items()]
    print("\n" + table([f"First token after {LONG_PROMPT:,}", "ms", "Over ours"], rows))
    best = min(kl for name, (kl, _) in divergence.items() if name.startswith("llama.cpp"))
    rows = [[name, f"{kl:.5f}", f"{kl / best:.2f}", f"{same:.1%}"] for name, (kl, same) in divergence.items()]
    print(
        "\n"
        + table(["KL from the float32 model", "Nats a token", "Over llama.cpp's lower", "Same top token as ours"], rows)
    )


if __name__ == "__main__":
    with torch.no_grad():
        main()

"""Measures what a sibling gains and costs, and what learning adds on top of it.

streams  The sibling beside itself frozen, beside `blend` and beside `none`, each from a cold engine.
trees    Its tokens per pass on gsm8k, with the 16 nodes that a GPU would verify, searched on the host and the device.
misfit   Learning beside frozen, on finance prompts whose system prompt asks for another language.
tuned    The same, with no system prompt, on a target to which it gives a LoRA with a house style.
cost     The time to start and the memory, each drafter in new processes.
"""

import argparse
import json
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import psutil
from common import kept, machine, resume_only_with, synced, table, take_turns, total
from tuned_target import tuned_target

from onlinespec_fast import Engine
from onlinespec_fast.drafters import Pretrained
from onlinespec_fast.hf.loading import encode_prompt, load_model

STREAMS = ("gsm8k", "mbpp", "finance")
MEMORY_LIMIT = "1GiB"  # for each engine's cache, so that they all fit at once
PLAIN_EVERY, BLOCK, COST_PROMPTS, COST_RUNS, LORA_PROMPTS = 6, 50, 4, 3, 64


def read(arguments, tokenizer, stream, count, system=None):
    lines = (arguments.prompts / f"{stream}.jsonl").read_text().splitlines()[:count]
    start = [{"role": "system", "content": system}] if system else []
    return [
        encode_prompt(tokenizer, [*start, {"role": "user", "content": json.loads(each)["prompt"]}]) for each in lines
    ]


def race(model, prompts, choices, max_new_tokens):
    """Returns each drafter's (tokens, rounds, seconds) by prompt. `none` answers an even sample."""
    engines = {name: synced(Engine(model, *choice, memory_limit=MEMORY_LIMIT)) for name, choice in choices.items()}
    peers = {"none": engines.pop("none")} if "none" in engines else {}
    texts, stats = take_turns(prompts, engines, peers, PLAIN_EVERY, max_new_tokens)
    if any(text != texts["sibling"][index] for own in texts.values() for index, text in own.items()):
        raise AssertionError("the drafters' answers differ")
    return {
        name: [
            (index, each.tokens, each.rounds, each.decode_seconds + each.learn_seconds) for index, each in own.items()
        ]
        for name, own in stats.items()
    }


def summed(rows, among=None):
    """Returns tokens per second and tokens per pass, over the prompts that are also `among` these rows."""
    indices = {row[0] for row in among or rows}
    _, tokens, rounds, seconds = map(sum, zip(*(row for row in rows if row[0] in indices), strict=True))
    return tokens / seconds, tokens / rounds


def ratio(ours, theirs):
    return summed(ours, theirs)[0] / summed(theirs)[0]


def streams(arguments, model, tokenizer):
    choices = {
        "sibling": [arguments.sibling],
        "frozen": [arguments.sibling, "none"],
        "blend": ["blend"],
        "none": ["none"],
    }
    rows, over_blend = [], []
    for stream in STREAMS:
        prompts = read(arguments, tokenizer, stream, arguments.limit)
        runs = kept(arguments.work, stream, lambda: race(model, prompts, choices, arguments.max_new_tokens))  # noqa: B023
        ratios = [ratio(runs["sibling"], runs[name]) for name in ("none", "blend", "frozen")]
        speed, length = summed(runs["sibling"])
        rows.append(
            [stream, f"{speed:.1f}", f"{length:.2f} ({summed(runs['blend'])[1]:.2f})", *map("{:.2f}".format, ratios)]
        )
        over_blend.append(ratios[1])
    header = ["Stream", "Tokens/s", "Tokens a pass (`blend`)", "Over `none`", "Over `blend`", "Over frozen"]
    return table(header, rows) + f"\n\nOver `blend`, the geometric mean is {statistics.geometric_mean(over_blend):.2f}."


def trees(arguments, model, tokenizer):
    def measure(search):
        engine = Engine(model, Pretrained(arguments.sibling, search=search), nodes=16, memory_limit=MEMORY_LIMIT)
        prompts = read(arguments, tokenizer, "gsm8k", arguments.limit)
        settings = {"max_new_tokens": arguments.max_new_tokens, "do_sample": False}
        return total(synced(engine)(ids, **settings)[1] for ids in prompts).accepted_length

    lengths = {
        each: kept(arguments.work, f"trees on the {each}", partial(measure, each)) for each in ("host", "device")
    }
    return table(["Search", "Tokens a pass on gsm8k"], [[name, f"{length:.2f}"] for name, length in lengths.items()])


def beside_frozen(arguments, name, model, prompts):
    choices = {"sibling": [arguments.sibling], "frozen": [arguments.sibling, "none"]}
    runs, rows = kept(arguments.work, name, lambda: race(model, prompts, choices, arguments.max_new_tokens)), []
    for start in range(0, len(prompts), BLOCK):
        ours, frozen = (runs[name][start : start + BLOCK] for name in choices)
        lengths = f"{summed(ours)[1]:.2f} ({summed(frozen)[1]:.2f})"
        rows.append([f"{start + 1} to {start + len(ours)}", lengths, f"{ratio(ours, frozen):.2f}"])
    return table(["Requests", "Tokens a pass (frozen)", "Speed over frozen"], rows)


def misfit(arguments, model, tokenizer):
    prompts = read(arguments, tokenizer, "finance", arguments.misfit_limit, arguments.system)
    return beside_frozen(arguments, "misfit", model, prompts)


def tuned(arguments, model, tokenizer):
    prompts = read(arguments, tokenizer, "finance", None)
    with_lora = tuned_target(model, tokenizer, prompts[-LORA_PROMPTS:], arguments.work / "lora")
    result = beside_frozen(arguments, "tuned", with_lora, prompts[:-LORA_PROMPTS][: arguments.misfit_limit])
    with_lora.unload()
    return result


def one_cost(arguments, drafter):
    """Returns the seconds from a loaded model to a warm engine, and the bytes besides the cache after some requests."""
    model, tokenizer = load_model(arguments.model, None)
    started = time.perf_counter()
    (engine := Engine(model, drafter)).warm_up()
    seconds = time.perf_counter() - started
    for ids in read(arguments, tokenizer, "gsm8k", COST_PROMPTS):
        synced(engine)(ids, max_new_tokens=32, do_sample=False)
    return seconds, psutil.Process().memory_info().rss - engine.cache_bytes


def cost(arguments, model, tokenizer):
    def measure():
        runs = {name: [] for name in ("none", "ngram", "blend", "sibling")}
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            for name in list(runs) * COST_RUNS:
                runs[name].append(
                    pool.submit(one_cost, arguments, arguments.sibling if name == "sibling" else name).result()
                )
        return {name: list(map(statistics.median, zip(*own, strict=True))) for name, own in runs.items()}

    medians = kept(arguments.work, "cost", measure).items()
    return table(
        ["Drafter", "Start, s", "MiB"], [[name, f"{s:.1f}", f"{size / 2**20:.0f}"] for name, (s, size) in medians]
    )


PARTS = {part.__name__: part for part in (streams, trees, misfit, tuned, cost)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("prompts", type=Path)
    parser.add_argument("--model", required=True)
    parser.add_argument("--sibling", required=True)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--limit", type=int, default=36)
    parser.add_argument("--misfit-limit", type=int, default=200)
    parser.add_argument("--system", default="Always answer in Spanish. Responde siempre en español.")
    parser.add_argument("--max-new-tokens", type=int, default=128)
    parser.add_argument("--work", type=Path, default=Path("build/pretrained"))
    arguments = parser.parse_args()
    resume_only_with(parser, arguments.work, vars(arguments) | {"parts": None, "machine": machine()})
    model, tokenizer = load_model(arguments.model, None)
    print(machine())
    for name in arguments.parts:
        print(f"\n{PARTS[name](arguments, model, tokenizer)}", flush=True)


if __name__ == "__main__":
    main()

"""Times the engine beside transformers on a stream of prompts: greedy, from a cold drafter, each prompt seen once.

Prefill, drafting and learning are inside the time. It takes any model and prompt file, and no other engine.
"""

import argparse
from pathlib import Path

import torch
from common import add_stream_options, loops, machine, plain_decoder, synced, table, take_turns, total, write_curve

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model

TAIL = 50


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", help="a prompt file")
    add_stream_options(parser, max_new_tokens=128)
    parser.add_argument("--limit", type=int, default=200)
    parser.add_argument("--nodes", type=int, default=12, help="the fixed tree size that runs beside the defaults")
    parser.add_argument("--peer-every", type=int, default=20, help="the plain decoders run every Nth prompt")
    parser.add_argument("--out", type=Path, default=Path("bench/results"), help="for each engine's curve")
    arguments = parser.parse_args()

    source = arguments.model or demo_model_file()
    (model, tokenizer), (wide, _) = load_model(source, "bfloat16"), load_model(source, "float32")
    engines = {"ours, defaults": Engine(model), f"ours, {arguments.nodes} nodes": Engine(model, nodes=arguments.nodes)}
    peers = {
        "ours, none": Engine(model, "none").complete,
        "transformers, bf16": plain_decoder(model),
        "transformers, fp32": plain_decoder(wide),
    }
    prompts = [encode_prompt(tokenizer, each.messages) for each in read_prompts(arguments.prompts)[: arguments.limit]]
    ours = {name: synced(engine) for name, engine in engines.items()}
    texts, stats = take_turns(prompts, ours, peers, arguments.peer_every, arguments.max_new_tokens)

    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in engines:
        write_curve(arguments.out / f"{name.removeprefix('ours, ').replace(' ', '-')}.jsonl", stats[name].values())

    sample = list(stats["ours, none"])
    speeds = {name: total(runs[index] for index in sample).tokens_per_second for name, runs in stats.items()}
    baseline = max(speeds["transformers, bf16"], speeds["transformers, fp32"])
    rows = []
    for name, runs in stats.items():
        whole, tail = total(runs.values()), total(list(runs.values())[-TAIL:])
        learning = whole.learn_seconds / (whole.learn_seconds + whole.decode_seconds)
        same = sum(texts[name][index] == texts["ours, none"][index] for index in sample)
        figures = (speeds[name] / baseline, whole.accepted_length, tail.accepted_length)
        rows.append([name, len(runs), f"{whole.tokens_per_second:.1f}", *(f"{figure:.2f}" for figure in figures)])
        rows[-1] += [f"{learning:.0%}", f"{same}/{len(sample)}"]
    print(machine())
    header = ["Decoder", "Prompts", "Tokens/s", "Speed-up on the shared prompts", "Tokens per pass"]
    print(table([*header, f"Last {TAIL}", "Learning time", "Same text as `none`"], rows))
    responses = list(texts[next(iter(engines))].values())
    print(f"{sum(map(loops, responses))} of {len(responses)} responses end in a loop.")


if __name__ == "__main__":
    with torch.no_grad():
        main()

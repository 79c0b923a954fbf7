"""Many requests on one engine: SmolLM2 in bfloat16, greedy, default settings, each part from a cold start.

batches  batched calls of 8 and 32, beside `drafter="none"`
chats    two chats with long system prompts take turns
"""

import argparse
import time
from collections import Counter
from pathlib import Path

import against_plain
import torch
from common import machine, table

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.hf.arguments import prepare
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model
from onlinespec_fast.hf.requests import make_request

NEW_TOKENS, SYSTEM_TOKENS = 128, 800


def rows_of(arguments, tokenizer, name, count):
    prompts = read_prompts(arguments.prompts / f"{name}.jsonl")
    return [encode_prompt(tokenizer, each.messages)[0].tolist() for each in prompts[arguments.skip :][:count]]


class SteppedRequest:
    """A batched request that is stepped by hand and keeps its own time, learning included."""

    def __init__(self, engine, rows):
        width, self.core = max(map(len, rows)), engine.core
        mask = torch.tensor([[0] * (width - len(row)) + [1] * len(row) for row in rows])
        arguments = {
            "input_ids": torch.tensor([[0] * (width - len(row)) + row for row in rows]),
            "attention_mask": mask,
        }
        arguments |= {"max_new_tokens": NEW_TOKENS, "do_sample": False}
        self.state = self.core.submit(
            make_request(prepare(engine.model, arguments), arguments, self.core.decoder.target)
        )
        self.seconds, self.sequences = 0.0, self.state.sequences

    def progress(self):
        return sum(len(each.tokens) if each.is_finished else each.cache.length for each in self.sequences)

    @torch.no_grad()
    def step(self):
        started = time.perf_counter()
        self.core.scheduler.step()
        if all(each.is_finished for each in self.sequences):
            self.state.stats.decode_seconds = self.seconds  # the scheduler's own count includes the other's steps
            self.core.wait([self.state])
            self.core.sync_weights()
        self.seconds += time.perf_counter() - started


def batches(arguments, model, tokenizer):
    """The two engines take turns step by step. Whole calls vary by more than the difference between them."""
    results = {}
    for size, count in ((8, 12), (32, 4)):
        rows = rows_of(arguments, tokenizer, "gsm8k", size * count * arguments.scale)
        engines, seconds, alike = {"ours": Engine(model), "none": Engine(model, "none")}, Counter(), 0
        for start in range(0, len(rows), size):
            calls = {name: SteppedRequest(engine, rows[start : start + size]) for name, engine in engines.items()}
            while unfinished := [call for call in calls.values() if not call.state.has_ended]:
                min(unfinished, key=SteppedRequest.progress).step()
            seconds.update({name: call.seconds for name, call in calls.items()})
            alike += sum(a.tokens == b.tokens for a, b in zip(*(c.sequences for c in calls.values()), strict=True))
        speeds = {name: engine.stats.tokens / seconds[name] for name, engine in engines.items()}
        length = engines["ours"].stats.accepted_length
        results[f"Batch {size}"] = {"speeds": speeds, "length": length, "same": f"{alike}/{len(rows)}"}
    print(against_plain.as_table(results))


class FirstToken:
    """A streamer. The prompt is put first, so the second time is that of the first new token."""

    def __init__(self):
        self.started, self.times = time.perf_counter(), []

    def put(self, tokens):
        self.times.append(time.perf_counter() - self.started)

    def end(self):
        pass


def chats(arguments, model, tokenizer):
    engine, turns, histories, lines = Engine(model), 4, {}, []
    engine.warm_up()  # else the first turn would pay for capturing, which flatters the later ones
    for name in ("gsm8k", "finance"):
        texts = [each.text for each in read_prompts(arguments.prompts / f"{name}.jsonl")[arguments.skip :]]
        system = tokenizer.decode(tokenizer.encode("\n".join(texts[turns:200]))[:SYSTEM_TOKENS])
        histories[name] = [{"role": "system", "content": system}], texts, []
    for turn in range(turns):
        for messages, questions, seconds in histories.values():
            messages.append({"role": "user", "content": questions[turn]})
            ids, streamer = encode_prompt(tokenizer, messages), FirstToken()
            new, _ = engine.complete(ids, max_new_tokens=64, do_sample=False, streamer=streamer)
            messages.append({"role": "assistant", "content": tokenizer.decode(new, skip_special_tokens=True)})
            seconds.append(streamer.times[1])
    for name, (_, _, seconds) in histories.items():
        lines.append([name, *(f"{each * 1e3:.0f}" for each in seconds), f"{seconds[0] / max(seconds[1:]):.1f}"])
    print(table(["First token, ms", *(f"Turn {n + 1}" for n in range(turns)), "First over the slowest later"], lines))


def main():
    parts = {part.__name__: part for part in (batches, chats)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("prompts", type=Path, help="a folder with gsm8k.jsonl and finance.jsonl")
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--model", default=str(demo_model_file()), help="default: SmolLM2-135M-Instruct in Q4_1")
    parser.add_argument("--scale", type=int, default=1, help="multiplies the number of prompts")
    parser.add_argument("--skip", type=int, default=0, metavar="N", help="leave out each file's first N prompts")
    arguments = parser.parse_args()
    model, tokenizer = load_model(arguments.model, "bfloat16")
    print(machine())
    for name in arguments.parts:
        print()
        parts[name](arguments, model, tokenizer)


if __name__ == "__main__":
    main()

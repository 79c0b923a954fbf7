"""`doctor --model`: a few prompts beside transformers, with default settings but greedy."""

import resource
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..drafters.pretrained.drafter import NETWORKS
from ..drafters.pretrained.suggestions import suggestions
from ..engine import Engine
from ..hf.loading import encode_prompt
from ..runtime.memory import return_free_memory
from .demo import demo_prompts
from .doctor_checks import fallbacks_of

_PROMPTS, _LOOKED_UP = 4, 10
_WIDEST_TIE = 1.0  # in logits; rounding in half precision or to 8 bits does not bridge more


def _restart_peak(device: torch.device) -> None:
    return_free_memory(device)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    with suppress(OSError):  # elsewhere than on Linux, the host's peak is that of the whole process
        Path("/proc/self/clear_refs").write_text("5")


def _peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_reserved(device)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _timed(generate: Callable[..., Tensor], prompts: list[Tensor], count: int) -> tuple[list[list[int]], float]:
    started = time.perf_counter()
    settings = {"max_new_tokens": count, "do_sample": False}
    answers = [generate(ids, attention_mask=torch.ones_like(ids), **settings)[0, ids.shape[1] :] for ids in prompts]
    return [answer.tolist() for answer in answers], time.perf_counter() - started


def _parting(model: Any, prompt: Tensor, theirs: list[int], ours: list[int]) -> tuple[int, float]:
    """Returns where two answers part, and by how much transformers prefers its own token there."""
    place = next((index for index, pair in enumerate(zip(theirs, ours, strict=False)) if pair[0] != pair[1]), None)
    if place is None:
        return min(len(theirs), len(ours)), torch.inf
    ids = torch.cat([prompt, prompt.new_tensor([theirs[:place]])], 1)
    settings = {"max_new_tokens": 1, "do_sample": False, "return_dict_in_generate": True, "output_scores": True}
    scores = model.generate(ids, attention_mask=torch.ones_like(ids), **settings).scores[0][0]
    return place, abs(float(scores[theirs[place]] - scores[ours[place]]))


def try_model(name: str, model: Any, tokenizer: Any, max_new_tokens: int, drafter: str = "auto") -> list[str]:
    """Prints the comparison, and returns what failed."""
    device, texts = model.device, demo_prompts()[: 1 + _PROMPTS]
    first, *prompts = (encode_prompt(tokenizer, [{"role": "user", "content": text}]).to(device) for text in texts)
    _restart_peak(device)
    _timed(model.generate, [first], min(max_new_tokens, 8))
    expected, plain_seconds = _timed(model.generate, prompts, max_new_tokens)
    rows = [("transformers", sum(map(len, expected)) / plain_seconds, _peak_bytes(device))]
    try:
        looking_up = partial(model.generate, prompt_lookup_num_tokens=_LOOKED_UP)
        _timed(looking_up, [first], min(max_new_tokens, 8))
        answers, seconds = _timed(looking_up, prompts, max_new_tokens)
        rows.append((" with n-grams", sum(map(len, answers)) / seconds, _peak_bytes(device)))
    except Exception as error:  # as for recurrent models; that is no fault of the engine's
        print(f"transformers cannot speculate on this model ({error!r}).")

    _restart_peak(device)
    started = time.perf_counter()
    with Engine(model, drafter) as engine:
        print(f"{name}, in {model.dtype}: {engine.runner}", flush=True)
        if engine.runner.name != "plain":
            print(f"It drafts with {engine.stats.drafter}.")
            for suggestion in () if engine.stats.drafter in NETWORKS else suggestions(model):
                print(f"With --drafter it could use {suggestion}.")
            engine.warm_up()
        _timed(partial(engine.generate, learn=False), [first], min(max_new_tokens, 8))  # as transformers had
        warm = engine.stats.tokens, engine.stats.rounds
        starting_seconds = time.perf_counter() - started
        answers = _timed(engine.generate, prompts, max_new_tokens)[0]
        engine.sync_weights()  # learning is inside the time
        seconds = time.perf_counter() - started - starting_seconds
        failures = [f"{name}: {fallback}" for fallback in fallbacks_of(engine)]
        # A GPU's cache lies outside torch's allocator.
        cache = engine.cache_bytes if device.type == "cuda" else 0
        rows.append(("onlinespec", sum(map(len, answers)) / seconds, _peak_bytes(device) + cache))

    accepted = (engine.stats.tokens - warm[0]) / max(engine.stats.rounds - warm[1], 1)
    print(f"Starting took {starting_seconds:.1f} s. A cold drafter gave {accepted:.2f} tokens a pass.")
    for decoder, speed, peak in rows:
        print(f"{decoder:<16}{speed:8.1f} tokens/s{peak / 2**30:8.2f} GiB at the peak")
    print(f"That is {rows[-1][1] / max(row[1] for row in rows[:-1]):.2f} times transformers at its faster setting.")
    print(f"{sum(map(list.__eq__, expected, answers))} of {len(prompts)} answers equal transformers'.")
    for number, (prompt, theirs, ours) in enumerate(zip(prompts, expected, answers, strict=True), 1):
        if theirs != ours:
            place, gap = _parting(model, prompt, theirs, ours)
            print(line := f"Answer {number} parts after {place} tokens, at two choices {gap:.3g} logits apart.")
            failures += [f"{line} That is more than rounding."] if not gap <= _WIDEST_TIE else []
    return failures

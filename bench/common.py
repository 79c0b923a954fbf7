"""What the benchmark scripts share."""

import json
import re
import time
from collections import defaultdict
from pathlib import Path

import torch
import transformers
from tqdm import tqdm

from onlinespec_fast.core.stats import RequestStats
from onlinespec_kernels.backend import instruction_set


def add_stream_options(parser, max_new_tokens):
    parser.add_argument("--model", help="a hub id, folder or .gguf file; default: SmolLM2-135M-Instruct")
    parser.add_argument("--max-new-tokens", type=int, default=max_new_tokens)


def machine():
    """Describes the device and the libraries' versions.

    Virtual machines give one name to processors of many generations, which only their numbers tell apart.
    """
    info = Path("/proc/cpuinfo")
    numbers = re.findall(r"^(cpu family|model)\s*: (\d+)$", info.read_text() if info.exists() else "", re.M)[:2]
    name = [torch.cpu.get_capabilities().get("cpu_name", "CPU"), *map(" ".join, numbers)]
    cpu = f"{', '.join(name)}, {torch.get_num_threads()} threads, {instruction_set()}"
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else cpu
    return f"{device}; torch {torch.__version__}, transformers {transformers.__version__}"


def peak_resident(process="self"):
    """Returns a process's peak resident bytes. getrusage would report a parent's peak, which survives exec."""
    return int(Path(f"/proc/{process}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def total(stats):
    result = RequestStats()
    for each in stats:
        result.add(each)
    return result


def as_json(stats):
    """Returns `take_turns`' statistics in a form that can be `kept`."""
    return {name: [[index, each.counters()] for index, each in runs.items()] for name, runs in stats.items()}


def stats_of(stream, name, among=None):
    """Returns one decoder's statistics from a stream that holds them `as_json`, for the prompts `among` these."""
    return [RequestStats(**counters) for index, counters in stream["stats"][name] if among is None or index in among]


def plain_decoder(model):
    """Wraps transformers' own `generate`, to be called like `Engine.complete`."""

    def complete(ids, **settings):
        started = time.perf_counter()
        new = model.generate(ids.to(model.device), **settings)[0, ids.shape[1] :].tolist()
        return new, RequestStats(
            requests=1, tokens=len(new), rounds=len(new), decode_seconds=time.perf_counter() - started
        )

    return complete


def synced(engine):
    """Wraps `engine.complete`, so that the learning that follows it is inside its time and not the next decoder's."""

    def complete(ids, **settings):
        new, stats = engine.complete(ids, **settings)
        started, updates = time.perf_counter(), engine.stats.updates
        engine.sync_weights()
        stats.learn_seconds += time.perf_counter() - started
        stats.updates += engine.stats.updates - updates
        return new, stats

    return complete


def take_turns(prompts, engines, peers, every, max_new_tokens):
    """Returns greedy texts and statistics by decoder and prompt. The `peers` join in on every so-manyth prompt.

    Turns go prompt by prompt, so that a machine's changing load falls on all alike. Their order reverses each time.
    """
    texts, stats = defaultdict(dict), defaultdict(dict)
    for index, ids in enumerate(tqdm(prompts, mininterval=60)):
        decoders = list((engines | peers if index % every == every // 2 else engines).items())
        for name, complete in decoders[:: -1 if index % 2 else 1]:
            texts[name][index], stats[name][index] = complete(ids, max_new_tokens=max_new_tokens, do_sample=False)
    return texts, stats


def loops(tokens, size=16):
    """Returns whether the response ends in text that it has already written at least twice."""
    return sum(tokens[start : start + size] == tokens[-size:] for start in range(len(tokens) - size)) >= 2


def write_curve(path, stats):
    """Writes each request's statistics in the form that `onlinespec report` draws."""
    path.write_text("".join(json.dumps(each.summary()) + "\n" for each in stats))


def resume_only_with(parser, work, settings):
    """Makes the folder `work`, or refuses one whose results would not go with new ones."""
    work.mkdir(parents=True, exist_ok=True)
    settings = json.loads(json.dumps(settings, default=str))
    if kept(work, "settings", lambda: settings) != settings:
        parser.error(f"{work} holds a run with other settings or from another machine; choose another --work")


def kept(work, name, compute):
    """Returns the JSON result of `compute`, which runs only if the folder `work` does not hold it yet."""
    path = work / f"{name}.json"
    if not path.exists():
        path.with_suffix(".new").write_text(json.dumps(compute()))
        path.with_suffix(".new").replace(path)
        print("finished", name, flush=True)
    return json.loads(path.read_text())

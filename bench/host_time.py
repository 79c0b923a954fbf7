"""Measures the host's time in a round, beside a built checkout of an earlier release.

A GPU idles from the moment the host has a round's report until it launches the next verification. That stretch is
timed here on a CPU, as is the host's work behind the pass, which a GPU would hide. The model is SmolLM2, packed, at
default settings. The controller is told that passes cost what they might on a GPU, so that it chooses trees of a GPU's
size. Rounds after a prefill or the end of a text are left out, as are those that capture or run beside the learner.

A CPU's pass empties the caches that the host's code runs from, which a GPU's does not. So the same requests are then
*replayed* on a new engine: the host does all its work, and spins in place of each pass, whose results were recorded.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections import defaultdict
from itertools import product
from pathlib import Path
from statistics import mean, median

from scipy.stats import trim_mean

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model
from onlinespec_fast.runtime.profiling import Stopwatch

# About how long an RTX 4090 takes to read an 8B model in Q4_K_M. A pass grows with its tokens from this many on.
PASS_SECONDS, FREE_TOKENS = 0.005, 192
ROUNDS_IN_A_TURN = 8  # the two versions alternate, so that the machine's moods reach both


def prompt_count(rows):
    return max(3 * rows, 12)


def wait_for_turn():
    print(flush=True)
    input()


class TimedDecoder(Decoder):
    """Notes the host's times in each round. It uses only what the earlier release has too."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.overlaps, self.rounds, self.learning = True, [], None
        self._read_at, self._before, self.recording = 0.0, None, []

    def _verify(self, batch, results, *rest):
        idle = time.perf_counter() - self._read_at
        state = [each.number for each in batch.sequences], len(self.graphs), self.learning.background.is_busy
        is_steady, self._before = state == self._before and not state[2], state
        self.rounds.append({"rows": len(batch.sequences), "nodes": results.nodes, "idle": idle, "steady": is_steady})
        self.run_pass(batch, results, *rest)

    def run_pass(self, batch, results, *rest):
        if len(self.rounds) % ROUNDS_IN_A_TURN == 0:
            wait_for_turn()
        super()._verify(batch, results, *rest)

    def _roll_back(self, batch, results):
        super()._roll_back(batch, results)
        self.recording.append(
            (results.nodes, results.features.clone(), results.verdict.packed.clone(), results.report.clone())
        )
        self._launched_at = time.perf_counter()

    def _read(self, batch, results):
        self._read_at = time.perf_counter()
        self.rounds[-1]["hidden"] = self._read_at - self._launched_at
        return super()._read(batch, results)

    def prefill(self, sizes):
        self._before = None
        super().prefill(sizes)


class ReplayingDecoder(TimedDecoder):
    """Takes each pass's results from another's `recording`. Those hold the tree too, so its own drafts may differ."""

    def run_pass(self, batch, results, *rest):
        self._ends_at = time.perf_counter() + PASS_SECONDS

    def _roll_back(self, batch, results):
        nodes, *recorded = self.recording[len(self.rounds) - 1]
        self._results = own = self.verifier.results(batch, nodes)
        for tensor, values in zip((own.features, own.verdict.packed, own.report), recorded, strict=True):
            tensor.copy_(values)
        self.verifier.keep_path(own.verdict, batch.cache, batch.ends, own.features, own.recurrent_inputs)
        self._launched_at = time.perf_counter()

    def _read(self, batch, results):
        hidden = time.perf_counter() - self._launched_at
        while time.perf_counter() < self._ends_at:
            pass
        report = super()._read(batch, self._results)
        self.rounds[-1]["hidden"] = hidden
        return report


def serve(model, prompts, rows, kind, recording):
    """Returns the steady rounds and the accepted length of a new engine with this kind of decoder."""
    engine = Engine(model)
    core = engine.speculator  # the name that an earlier release knows too; there it has no `monitor`
    decoder = getattr(core, "monitor", core).use_decoder(kind)
    decoder.learning, decoder.recording = core.learning, recording

    def seconds(watch, first, last):
        tokens = decoder.rounds[-1]["rows"] * decoder.rounds[-1]["nodes"]
        return PASS_SECONDS * (max(1, tokens / FREE_TOKENS) + tokens / 2000) if first else PASS_SECONDS / 100

    Stopwatch.seconds = seconds
    for _ in engine.map(prompts, rows, max_new_tokens=128, do_sample=False):
        pass
    engine.close()
    steady = [each for each in decoder.rounds if each["steady"] and each["rows"] == rows and each["nodes"] > 1]
    return {"rounds": steady, "accepted": engine.stats.accepted_length}


def measure(arguments):
    """Prints the steady rounds as JSON. It runs in a process of its own, with whichever version is on the path."""
    model, tokenizer = load_model(demo_model_file(), None, "cpu")
    prompts = [encode_prompt(tokenizer, each.messages) for each in read_prompts(arguments.prompts)]
    rows, recording = arguments.measure, []
    prompts = prompts[arguments.skip :][: prompt_count(rows)]
    wait_for_turn()
    results = {"": serve(model, prompts, rows, TimedDecoder, recording)}
    if hasattr(Engine, "submit"):  # the earlier release's decoder cannot be replayed
        results[", replayed"] = serve(model, prompts, rows, ReplayingDecoder, recording)
    print(json.dumps(results))


def side_by_side(folders, options):
    """Runs the versions in turns, and returns each one's result."""
    running, results = {}, {}
    for name, folder in folders.items():
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (folder, folder / "kernels")))}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        running[name] = subprocess.Popen([sys.executable, __file__, *options], env=environment, **pipes)
        running[name].stdout.readline()
    while running:
        for name, process in list(running.items()):
            print(file=process.stdin, flush=True)
            if (line := process.stdout.readline()) != "\n":
                results[name] = json.loads(line)
                running.pop(name).wait()
    return {name + way: result for name in folders for way, result in results[name].items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--prompts", type=Path, required=True, help="a .jsonl file")
    parser.add_argument("--release", type=Path, help="a checkout with its extension built in place")
    parser.add_argument("--rows", type=int, nargs="+", default=[1, 32])
    parser.add_argument("--runs", type=int, default=2, help="each with a cold drafter and prompts of its own")
    parser.add_argument("--skip", type=int, default=0, help=argparse.SUPPRESS)
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments)
    from common import machine, table  # not in the measuring processes: an earlier release lacks what it imports

    folders = {"ours": Path(__file__).resolve().parents[1]}
    folders |= {"release": arguments.release.resolve()} if arguments.release else {}
    runs = defaultdict(list)
    for rows, run in product(arguments.rows, range(arguments.runs)):
        options = ["--prompts", arguments.prompts, f"--measure={rows}", f"--skip={run * prompt_count(rows)}"]
        for name, result in side_by_side(folders, options).items():
            runs[rows, name].append(result)
    lines = []
    for (rows, name), results in runs.items():
        rounds = [each for result in results for each in result["rounds"]]
        nodes = median(each["nodes"] for each in rounds)
        idle, hidden = (trim_mean([each[key] for each in rounds], 0.05) for key in ("idle", "hidden"))
        accepted = mean(result["accepted"] for result in results)
        lines.append(
            [rows, name, len(rounds), f"{nodes:g}", f"{idle * 1e3:.2f}", f"{hidden * 1e3:.2f}", f"{accepted:.2f}"]
        )
    print(f"{machine()}. Times are means, without the highest and the lowest 5%.")
    print(
        table(["Rows", "Version", "Rounds", "Nodes", "Device idle, ms", "Behind the pass, ms", "Tokens a pass"], lines)
    )


if __name__ == "__main__":
    main()

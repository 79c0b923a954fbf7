"""Times the engine on each kind of threads: torch's GNU OpenMP, LLVM's as on a Mac, and the extension's own pool.

Each kind has a process, and they take turns on the same random prompts. It needs Linux.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

# The drafter, the tree's nodes, the prompt's tokens and the answer's.
CASES = {"Plain": ("none", None, 16, 32), "Trees of 16": ("ngram", 16, 16, 16), "Long prompt": ("none", None, 1024, 16)}
# Takes the last core away for two thirds of every tenth of a millisecond, which makes it an efficiency core.
SLOW_CORE = """
import os, time
os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
print(flush=True)
while True:
    time.sleep(35e-6)
    end = time.perf_counter() + 60e-6
    while time.perf_counter() < end: pass
"""


def serve(model_name):
    """Answers each line of the input, a case and a seed, with the seconds that it took and the tokens."""
    import torch

    from onlinespec_fast import Engine
    from onlinespec_fast.hf.loading import demo_model_file, load_model

    model = load_model(model_name or demo_model_file(), None)[0]
    engines = {case: Engine(model, drafter, "none", nodes=nodes) for case, (drafter, nodes, *_) in CASES.items()}
    for line in sys.stdin:
        case, seed = json.loads(line)
        length, new = CASES[case][2:]
        ids = torch.randint(100, 10_000, (1, length), generator=torch.Generator().manual_seed(seed))
        started = time.perf_counter()
        tokens, _ = engines[case].complete(ids, max_new_tokens=new, min_new_tokens=new, do_sample=False)
        print(json.dumps([time.perf_counter() - started, tokens]), flush=True)


def ask(worker, case, seed):
    time.sleep(0.25)  # until the last process's threads have stopped spinning
    print(json.dumps([case, seed]), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def race(workers, case, rounds):
    """Returns each worker's seconds by round. Two rounds warm up, and the order rotates."""
    seconds, names = {name: [] for name in workers}, list(workers)
    for seed in range(-2, rounds):
        first = seed % len(names)
        answers = {name: ask(workers[name], case, seed + 2) for name in names[first:] + names[:first]}
        assert len({str(tokens) for _, tokens in answers.values()}) == 1, "the threads changed an answer"
        for name in names if seed >= 0 else ():
            seconds[name].append(answers[name][0])
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", help="a hub id, folder or .gguf file; default: SmolLM2-135M-Instruct in Q4_1")
    parser.add_argument("--libomp", default="libomp.so.5", help="LLVM's runtime; default: %(default)s")
    parser.add_argument("--baseline", type=Path, help="another checkout, with its extension built, to compare with")
    parser.add_argument("--slow-core", action="store_true", help="slow one core down; needs root")
    parser.add_argument("--rounds", type=int, default=24)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve(arguments.model)
    from common import machine, table

    check = [
        sys.executable,
        "-c",
        "from onlinespec_kernels.backend import THREAD_RUNTIME as name; assert name == 'LLVM'",
    ]
    # The pool is for a torch without OpenMP, whose idle threads sleep.
    own = {"ONLINESPEC_OWN_THREADS": "1", "OMP_WAIT_POLICY": "passive"}
    kinds = {"GNU": {}, "LLVM": {"LD_PRELOAD": arguments.libomp}, "Own": own}
    subprocess.run(check, env=os.environ | kinds["LLVM"], check=True)
    if arguments.baseline:
        kinds = {"Baseline": {"PYTHONPATH": f"{arguments.baseline}:{arguments.baseline / 'kernels'}"}} | kinds
    with ExitStack() as stack:

        def start(*command, **settings):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            process = stack.enter_context(
                subprocess.Popen([sys.executable, *command], env=os.environ | settings, **pipes)
            )
            stack.callback(process.kill)
            return process

        if arguments.slow_core and not start("-c", SLOW_CORE).stdout.readline():
            parser.error("no core could be slowed down")
        workers = {name: start(__file__, "--serve", *sys.argv[1:], **settings) for name, settings in kinds.items()}
        rows = []
        for case in CASES:
            first, *others = race(workers, case, arguments.rounds).values()
            ratios = [statistics.median(a / b for a, b in zip(each, first, strict=True)) for each in others]
            rows.append([case, f"{1000 * statistics.median(first):.0f} ms", *(f"{each:.3f}" for each in ratios)])
    print(machine(), "Times are medians, as multiples of the first.", table(["Case", *kinds], rows), sep="\n\n")


if __name__ == "__main__":
    main()

"""Reruns the experiment of "When Drafts Evolve" (arXiv:2603.12617), and prints its tables.

heads     Hydra, EAGLE and EAGLE-3, trained here for --middle in Q8_0.
small-lm  Vanilla SD and OSD, in which --sibling drafts for --model.
defaults  Our default drafter for --model, with and without --sibling.
steps     Lookahead Reasoning, in which --middle drafts steps for --model.

Every finished piece is kept, so a rerun resumes. A part whose results are all there needs neither models nor prompts.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import paper_report
import paper_steps
import torch
from common import kept, resume_only_with
from paper_tokens import DEFAULTS, DRAFTERS, LEARNERS, ROWS, STREAMS, TARGETS, Experiment, Sizes

PARTS = (*DRAFTERS, "steps")
QUICK_TOKENS = Sizes(block=2, chunk=2, new_tokens=6, exponents=range(-1, 1), captures_first=False, untimed=0, timed=2)
QUICK_STEPS = paper_steps.Sizes(chunks=2, chunk=2, trial=2, new_tokens=24, step_tokens=8)


def run_tokens(experiment, workers):
    """Runs the rows in processes of one thread each, and then times them with nothing beside."""
    if (experiment.results / f"speed-{experiment.part}.json").exists():
        return
    # Trials come first, since other rows wait for them, and the quick rows last, so that no process is left idle.
    rows = sorted(experiment.rows, key=lambda row: -LEARNERS.index(ROWS[row].learner))
    new = [row for row in rows if row in experiment.open_rows]
    tuned = {ROWS[row].drafter: row for row in new if ROWS[row].drafter not in DEFAULTS}
    with ProcessPoolExecutor(workers, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        list(pool.map(experiment.record, experiment.blocks))
        trials = [pool.submit(experiment.trials, row, stream) for stream in STREAMS for row in tuned.values()]
        runs = {row: {stream: pool.submit(experiment.run, row, stream) for stream in STREAMS} for row in new}
        finals = [pool.submit(experiment.restore, row, stream) for row in rows if row not in new for stream in STREAMS]
        for trial in trials:
            trial.result()
        for row, own in runs.items():
            kept(experiment.results, row, {stream: run.result() for stream, run in own.items()}.copy)
        for final in finals:
            final.result()
    kept(experiment.results, f"speed-{experiment.part}", experiment.time)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("prompts", type=Path, help="a folder with gsm8k, spider, mbpp and finance, each as .jsonl")
    parser.add_argument("--model", required=True, help="the large target")
    parser.add_argument("--middle", default="HuggingFaceTB/SmolLM2-360M-Instruct", help="default: %(default)s")
    parser.add_argument("--sibling", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="default: %(default)s")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS, help="those to run; default: all")
    parser.add_argument("--quick", action="store_true", help="a few short requests, which only show that it runs")
    parser.add_argument("--work", type=Path, default=Path("bench/results/paper"), help="for recordings and drafters")
    parser.add_argument("--results", type=Path, help="for each row's counters, and the figure; default: in --work")
    parser.add_argument("--workers", type=int, default=torch.get_num_threads(), help="processes; default: one a core")
    arguments = parser.parse_args()
    model, middle, sibling, work = arguments.model, arguments.middle, arguments.sibling, arguments.work
    resume_only_with(parser, work, [model, middle, sibling, arguments.quick])
    (results := arguments.results or work / "rows").mkdir(parents=True, exist_ok=True)

    sizes, step_sizes = (QUICK_TOKENS, QUICK_STEPS) if arguments.quick else (Sizes(), paper_steps.Sizes())
    for part in arguments.parts:
        (folder := work / TARGETS.get(part, part)).mkdir(exist_ok=True)
        if part == "steps":
            steps = paper_steps.Experiment(model, middle, arguments.prompts / "gsm8k.jsonl", folder, step_sizes)
            kept(results, "steps", partial(steps.run, kept(results, "steps-trials", steps.trials)))
        else:
            target = (middle, "q8_0") if TARGETS[part] == "middle" else (model, None)
            experiment = Experiment(part, *target, sibling, arguments.prompts, folder, results, sizes)
            run_tokens(experiment, arguments.workers)
    paper_report.report(results)


if __name__ == "__main__":
    main()

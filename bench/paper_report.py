"""Makes the tables and the figure of the paper's experiment, from whichever rows have been run."""

import json
from itertools import product

import matplotlib
import numpy as np
from common import table
from matplotlib.figure import Figure
from paper_steps import LEARNING
from paper_tokens import DRAFTERS, LEARNERS, ROWS, STREAMS, UNTIMED, twin
from scipy.stats import bootstrap

# The paper's accepted lengths on GSM8K, for Vicuna-7B and Llama-2-7B-Chat (its Table 1).
PAPER = {
    "vanilla-sd": (1.25, 1.25),
    "osd": (1.52, 1.40),
    "hydra": (2.14, 1.52),
    "osd-hydra": (2.56, 2.55),
    "opt-hydra": (2.69, 2.94),
    "eagle": (1.48, 1.19),
    "osd-eagle": (1.92, 1.45),
    "ens-eagle": (2.01, 1.58),
    "eagle3": (1.78, 1.82),
    "osd-eagle3": (2.07, 2.25),
    "ens-eagle3": (2.16, 2.33),
}
PAPER_STEPS = {"lr": 13.25, "osd-lr": 12.57, "online-lr": 14.71}  # accepted tokens a step, for Qwen3-8B (its Table 2)
CURVES = {"eagle3": "frozen", "osd-eagle3": "OGD", "opt-eagle3": "optimistic", "ens-eagle3": "ensemble"}
POINTS = 20  # of a curve of accepted length


def estimate(statistic, *columns, digits=2):
    """Formats a statistic of the columns' sums, with half of its 95% interval by a bootstrap over their entries."""

    def of_sums(*columns, axis=-1):
        return statistic(*(np.sum(each, axis) for each in columns))

    settings = {"paired": True, "n_resamples": 2000, "method": "percentile", "rng": np.random.default_rng(0)}
    low, high = bootstrap(columns, of_sums, **settings).confidence_interval
    return f"{of_sums(*columns):.{digits}f} ± {(high - low) / 2:.{digits}f}"


def ratio(own, other, digits=2):
    """Formats the quotient of two rates, each given as a pair of columns."""
    return estimate(lambda a, b, c, d: a / b / (c / d), *own, *other, digits=digits)


def gain(own, other):
    if own["tokens"] != other["tokens"]:
        raise ValueError("two rows come from different recordings; delete the part's results and run it again")
    return ratio((own["tokens"], own["rounds"]), (other["tokens"], other["rounds"]), digits=3)


def papers_gain(row, other):
    pairs = zip(PAPER[row], PAPER[other], strict=True) if row in PAPER else ()
    return ", ".join(f"{own / theirs:.2f}" for own, theirs in pairs)


def speed(own, plain, learns, key="decode_seconds"):
    """Formats the speed over plain decoding and, for a row that learns, what it would be if learning were free."""
    counted = ratio((own["tokens"], np.add(own[key], own["learn_seconds"])), (plain["tokens"], plain[key]))
    free = sum(own["tokens"]) / sum(own[key]) / (sum(plain["tokens"]) / sum(plain[key]))
    return f"{counted} ({free:.2f})" if learns else counted


def main_table(results):
    lines = []
    for part, drafters in DRAFTERS.items():
        speeds = results.get(f"speed-{part}")
        for row in (row for row in ROWS if ROWS[row].drafter in drafters and row in results.keys() - UNTIMED):
            frozen, cells = twin(row, "none"), []
            for stream in STREAMS:
                own = results[row][stream]
                cells += [estimate(np.divide, own["tokens"], own["rounds"])]
                cells += [gain(own, results[frozen][stream]) if row != frozen and frozen in results else ""]
                cells += [speed(speeds[stream][row], speeds[stream]["none"], row != frozen) if speeds else "not timed"]
            cells.insert(2, papers_gain(row, frozen) if row != frozen else "")
            lines.append([f"`{row}`", *cells])
    columns = "Over frozen", "Speed"
    return lines and table(
        ["Method", "gsm8k: length", columns[0], "The paper's", columns[1], "Shifting: length", *columns], lines
    )


def rules_table(results):
    """Compares each other rule with plain descent on the same drafter."""
    lines = []
    for row, method in ROWS.items():
        if method.learner in LEARNERS[1:] and row != (plain := twin(row)) and {row, plain} <= results.keys():
            first, second = (gain(results[row][stream], results[plain][stream]) for stream in STREAMS)
            lines.append([f"`{row}` over `{plain}`", first, papers_gain(row, plain), second])
    return lines and table(["Accepted length", "gsm8k", "The paper's", "Shifting"], lines)


def steps_table(results):
    if "steps" not in results:
        return None
    solvers, lines = results["steps"]["solvers"], []

    def steps(name):
        accepted, rejected = solvers[name]["accepted_steps"], solvers[name]["rejected_steps"]
        return accepted, np.add(accepted, rejected)

    for name, own in solvers.items():
        shares = ["", "", ""]
        if name in PAPER_STEPS:
            shares[0] = estimate(np.divide, *steps(name))
        if name in PAPER_STEPS and name != "lr":
            shares[1:] = ratio(steps(name), steps("lr")), f"{PAPER_STEPS[name] / PAPER_STEPS['lr']:.2f}"
        accuracy = estimate(np.divide, own["correct"], np.ones_like(own["correct"]))
        label = f"`{name}`" if name in PAPER_STEPS else f"The {name} alone"
        lines.append(
            [
                label,
                *shares,
                accuracy,
                speed(own, solvers["target"], name in LEARNING, "seconds") if name != "target" else "1",
            ]
        )
    return table(["Method", "Steps accepted", "Over `lr`", "The paper's", "Accuracy", "Speed"], lines)


def details(results):
    """Yields a line for each thing that explains a row: its rates, its trials, its hints and its machine."""
    for row, stream in product((row for row in ROWS if row in results), STREAMS):
        if "trials" in (own := results[row][stream]):
            tried = ", ".join(f"{length:.3f} at {rate:.1e}" for rate, length in own["trials"])
            yield f"{row} on {stream}: the rate is {own['rate']:.1e}; its trials gave {tried}"
        if "hint_cosines" in own:
            yield f"{row} on {stream}: a gradient's mean cosine with the last is {np.mean(own['hint_cosines']):.2f}"
    trials = results.get("steps-trials", {"methods": {}, "judges": {}})
    for method, own in trials["methods"].items():
        yield from (f"{method} at {rate}, in its trial: {accepted} of {steps} steps" for rate, accepted, steps in own)
    yield from (f"{name}: {verdict}" for name, verdict in trials["judges"].items())
    yield from (f"{name}: {own['machine']}" for name, own in sorted(results.items()) if "machine" in own)


def draw(results, path):
    """Draws EAGLE-3's accepted length and regret under each learner, along the shifting stream."""
    figure, blocks = Figure(figsize=(10, 3.6), layout="constrained"), [file for file, _ in STREAMS["shifting"]]
    lengths, regrets = figure.subplots(1, 2)
    for row, label in CURVES.items():
        own = results[row]["shifting"]
        count, line = len(own["tokens"]), "--" if label == "ensemble" else "-"  # which else hides OGD's
        tokens, rounds = (np.reshape(own[key], (POINTS, -1)).sum(1) for key in ("tokens", "rounds"))
        lengths.plot((np.arange(POINTS) + 0.5) * count / POINTS, tokens / rounds, line, marker=".", label=label)
        regrets.plot(np.arange(1, count + 1), np.cumsum(own["regret"]) / 1000, line)
    for axes, title in ((lengths, "Accepted length"), (regrets, "Cumulative regret, thousands of nats")):
        axes.set(title=title, xlabel="Requests", xlim=(0, count))
        for file in dict.fromkeys(blocks):
            axes.axvline(start := blocks.index(file) * count / len(blocks), color="0.8", zorder=0)
            axes.text(start, 0.98, f" {file}", transform=axes.get_xaxis_transform(), va="top", color="0.4", size=8)
        axes.margins(y=0.12)
    figure.legend(loc="outside lower center", ncols=len(CURVES), frameon=False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "onlinespec"}):
        figure.savefig(path, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))


def read(folder):
    return {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}


def tables(results):
    return [text for make in (main_table, rules_table, steps_table) if (text := make(results))]


def report(folder):
    results = read(folder)
    print("", *tables(results), "\n".join(details(results)), sep="\n\n")
    if CURVES.keys() <= results.keys():
        draw(results, folder / "shift.svg")
        print(f"\nThe figure is {folder / 'shift.svg'}")

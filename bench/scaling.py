"""Measures what replicas gain from sharing a learner, and what it costs to send them feedback and weights.

Accepted length comes from a recording of the target, with the engines taking turns in one process and exchanging
what Ray's actors do. No learner ever falls behind here: each request gets one step, and its weights sync at once.
"""

import argparse
from pathlib import Path

import torch
from common import add_stream_options, machine, table, total
from recorded_target import Replay, load_recording, record, recorder, taps_of

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.core.tensors import section
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model
from onlinespec_fast.learners import Ogd
from onlinespec_fast.learners.train_fns import learned_weights
from onlinespec_fast.replicas import wire

NODES, POINTS, CPU = 16, 4, torch.device("cpu")


def serve(model, drafter, shares, max_new_tokens):
    """Serves each share on a replica, all with one learner. Returns their statistics by turn, and the traffic."""
    learner = Engine(model, drafter, Ogd(budget=None, replay=0))
    replicas, turns, traffic = [Replay(Engine(model, drafter, "none", nodes=NODES)) for _ in shares], [], []
    for recorded in zip(*shares, strict=True):
        served = [replica([episode], max_new_tokens) for replica, episode in zip(replicas, recorded, strict=True)]
        turns.append(total(stats for _, [stats] in served))
        for origin, ([episode], _) in zip(replicas, served, strict=True):
            feedback = wire.pack_episodes([episode.trimmed(learner.drafter.students[0].max_context)])
            text = wire.pack_episodes([wire.without_features(episode)])
            learner.learn(wire.unpack_episodes(feedback, CPU), 0.0)
            traffic.append((len(episode.top_ids), len(feedback), len(text)))
            for replica in replicas:
                if replica is not origin:
                    replica.engine.drafter.study(*wire.unpack_episodes(text, CPU))
        weights = wire.pack(learned_weights(learner.drafter.students, rounded=True))
        for replica in replicas:
            replica.engine.drafter.students[0].take_over(section(wire.unpack(weights, CPU), "0"))
    return turns, traffic, len(weights)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", help="a prompt file")
    add_stream_options(parser, max_new_tokens=64)
    parser.add_argument("--replicas", type=int, default=4)
    parser.add_argument("--requests", type=int, default=60, help="for each replica")
    parser.add_argument("--drafters", nargs="+", default=["blend", "eagle3"])
    parser.add_argument(
        "--recording", type=Path, default=Path("bench/results/scaling.safetensors"), help="made if absent"
    )
    arguments = parser.parse_args()
    if arguments.requests < POINTS:
        parser.error(f"--requests must be at least {POINTS}")
    model, tokenizer = load_model(arguments.model or demo_model_file(), "bfloat16", "cpu")
    count, length, step = (
        arguments.replicas * arguments.requests,
        arguments.max_new_tokens,
        arguments.requests // POINTS,
    )
    if not arguments.recording.exists():
        arguments.recording.parent.mkdir(parents=True, exist_ok=True)
        prompts = [
            encode_prompt(tokenizer, each.messages)[0].tolist() for each in read_prompts(arguments.prompts)[:count]
        ]
        record(recorder(model, taps_of(model, arguments.drafters)), prompts, length, arguments.recording)

    rows, sizes, starts = [], [], range(0, step * POINTS, step)
    for drafter in arguments.drafters:
        episodes = load_recording(arguments.recording, Engine(model, drafter, "none"))[:count]
        shares = [episodes[index :: arguments.replicas] for index in range(arguments.replicas)]
        shared, traffic, weights = serve(model, drafter, shares, length)
        separate = list(map(total, zip(*(serve(model, drafter, [share], length)[0] for share in shares), strict=True)))
        for name, turns in (("separate", separate), ("shared", shared)):
            rows.append([drafter, name, *(f"{total(turns[at : at + step]).accepted_length:.2f}" for at in starts)])
        tokens, feedback, texts = map(sum, zip(*traffic, strict=True))
        sizes.append([drafter, *(f"{size:,.0f}" for size in (feedback / tokens, texts / tokens, weights))])
    print(machine())
    print(table(["Drafter", "Learners", *(f"Requests {at + 1}-{at + step}" for at in starts)], rows))
    header = ["Feedback, bytes a generated token", "Text to each other replica, bytes a token", "Weights, bytes a sync"]
    print("\n" + table(["Drafter", *header], sizes))


if __name__ == "__main__":
    with torch.no_grad():
        main()

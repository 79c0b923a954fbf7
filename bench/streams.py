"""Runs a stream of prompts through the default engine from a cold start, beside slower decoders on an even sample."""

import shutil
import time

import torch
from common import synced, take_turns, total
from recorded_target import Replay

from onlinespec_fast import Engine
from onlinespec_fast.core.stats import RequestStats
from onlinespec_fast.decoding.decoder import Decoder

TAIL, LARGER_TREES, CHECKED_TOGETHER, REPLAYED_TOGETHER = 100, (16, 32), 32, 4


class WatchedDecoder(Decoder):
    """Times prefill, and keeps the last episodes."""

    prefill_seconds, episodes = 0.0, ()

    def prefill(self, sizes):
        started = time.perf_counter()
        super().prefill(sizes)
        self.prefill_seconds += time.perf_counter() - started

    def finish(self, sequence):
        super().finish(sequence)
        self.episodes = [*self.episodes, sequence.episode][-TAIL:]


def with_larger_trees(model, state, episodes, max_new_tokens):
    """Returns the tokens per pass that the whole drafter gets on fixed trees, against a recording of these requests.

    It errs low: the weights stay frozen, and a recording has no rejected branches for the n-grams to learn from.
    """
    lengths = {}
    for nodes in LARGER_TREES:
        replay, stats = Replay(Engine(model, state, "none", nodes=nodes)), RequestStats()
        for start in range(0, len(episodes), REPLAYED_TOGETHER):
            replay(episodes[start : start + REPLAYED_TOGETHER], max_new_tokens, stats)
        lengths[nodes] = stats.accepted_length
    return lengths


def saving_before_tail(engine, requests, folder):
    """Wraps `synced(engine)` to save its state in `folder`, untimed, before the last `TAIL` of so many requests."""

    def complete(ids, **settings):
        if folder and engine.stats.requests == max(requests - TAIL, 0):
            shutil.rmtree(folder, ignore_errors=True)
            engine.save(folder)
        return synced(engine)(ids, **settings)

    return complete


def run_stream(model, prompts, peers, every, max_new_tokens, scratch=None, beside=None):
    """Returns a stream's texts and statistics as JSON.

    With a `scratch` folder, larger trees are tried too. The decoders `beside` answer every prompt.
    """
    started = time.perf_counter()
    engine = Engine(model)
    start_up, decoder = time.perf_counter() - started, engine.core.monitor.use_decoder(WatchedDecoder)
    ours = {"ours": saving_before_tail(engine, len(prompts), scratch)} | (beside or {})
    texts, stats = take_turns(prompts, ours, peers, every, max_new_tokens)
    stats["ours"][0].decode_seconds += start_up
    return {
        "texts": list(texts["ours"].values()),
        "stats": as_json(stats),
        "prefill_seconds": decoder.prefill_seconds,
        "larger_trees": scratch and with_larger_trees(model, scratch, decoder.episodes, max_new_tokens),
    }


def as_json(stats):
    return {name: [[index, each.counters()] for index, each in runs.items()] for name, runs in stats.items()}


def stats_of(stream, name, among=None):
    return [RequestStats(**counters) for index, counters in stream["stats"][name] if among is None or index in among]


def speed(stream, name, among=None):
    return total(stats_of(stream, name, among)).tokens_per_second


def count_same_as_plain(model, prompts, texts, max_new_tokens):
    """Counts the texts that come out the same with no drafter. Batches make that affordable, and change no rounding."""
    engine, same = Engine(model, "none"), 0
    order = sorted(range(len(prompts)), key=lambda index: (len(texts[index]), prompts[index].shape[1]))
    for start in range(0, len(order), CHECKED_TOGETHER):
        batch = order[start : start + CHECKED_TOGETHER]
        rows = [prompts[index][0] for index in batch]
        ids, mask = (
            torch.nn.utils.rnn.pad_sequence(each, batch_first=True, padding_side="left")
            for each in (rows, [torch.ones_like(row) for row in rows])
        )
        longest = max(len(texts[index]) for index in batch)  # a text ends at the limit or with its end token
        output = engine.generate(ids, attention_mask=mask, max_new_tokens=min(longest, max_new_tokens), do_sample=False)
        new = output[:, ids.shape[1] :].tolist()
        same += sum(row[: len(texts[index])] == texts[index] for row, index in zip(new, batch, strict=True))
    return same

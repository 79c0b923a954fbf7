"""Records the target's greedy answers, and judges drafters' trees against them without running the target.

Greedy output does not depend on the drafter, so one recording serves them all.
"""

import json

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import save_file

from onlinespec_fast import Engine
from onlinespec_fast.core.feedback import Episode, Labels
from onlinespec_fast.core.report import Report, RowReport
from onlinespec_fast.core.sequence import SamplingParams, Sequence
from onlinespec_fast.core.stats import RequestStats
from onlinespec_fast.core.tensors import nested
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import Drafter, make_drafter
from onlinespec_fast.runtime.transfers import download
from onlinespec_fast.targets import make_target

FIELDS = ("tokens", "features", "top_ids", "top_logprobs", "rejected")
_RECORDED_TOGETHER = 50


def decode(engine, prompts, max_new_tokens):
    """Decodes prompts greedily in one batch, without learning. Returns their episodes, and their statistics."""
    eos = frozenset(np.ravel(engine.model.generation_config.eos_token_id).tolist())
    params = SamplingParams(max_new_tokens, eos)
    sequences = [
        Sequence(list(each), params, labels=Labels(), stats=RequestStats(requests=1), request_id=0) for each in prompts
    ]
    engine.core.scheduler.add(sequences)
    engine.core.step_until(lambda: all(each.is_finished for each in sequences))
    for sequence in sequences:
        if sequence.error is not None:
            raise sequence.error
        sequence.stats.tokens = len(sequence.tokens) - sequence.prompt_length
    return [each.episode for each in sequences], [each.stats for each in sequences]


def taps_of(model, drafters):
    """Returns the hidden states that any of these drafters reads."""
    target, taps = make_target(model), set()
    for drafter in map(make_drafter, drafters):
        drafter.attach(target)
        taps.update(drafter.taps)
    return sorted(taps)


def recorder(model, taps):
    """Returns an engine that drafts nothing, and keeps these hidden states in its episodes."""
    drafter = Drafter()
    drafter.taps = tuple(taps)
    return Engine(model, drafter, "none")


def record(engine, prompts, max_new_tokens, path):
    """Saves a `recorder`'s answers as episodes."""
    tensors = {}
    for start in range(0, len(prompts), _RECORDED_TOGETHER):
        episodes, _ = decode(engine, prompts[start : start + _RECORDED_TOGETHER], max_new_tokens)
        for index, episode in enumerate(episodes, start):
            tensors[str(index)] = {name: getattr(episode, name) for name in FIELDS}
    save_file(nested(tensors), path.with_suffix(".new"), {"taps": json.dumps(engine.drafter.taps)})
    path.with_suffix(".new").replace(path)


def load_recording(path, engine):
    """Returns a recording's episodes, with the hidden states that this engine's drafter reads."""
    hidden_size, episodes = engine.core.decoder.target.hidden_size, []
    with safe_open(path, "pt", str(engine.model.device)) as file:
        recorded = json.loads((file.metadata() or {}).get("taps", "[]"))
        if missing := sorted(set(engine.drafter.taps) - set(recorded)):
            raise ValueError(f"{path} lacks the hidden states {missing} that this drafter reads; delete it and rerun")
        columns = list(map(recorded.index, engine.drafter.taps))
        for index in range(len(file.keys()) // len(FIELDS)):
            episode = Episode(*(file.get_tensor(f"{index}.{name}") for name in FIELDS), temperature=0.0)
            features = episode.features.unflatten(1, (-1, hidden_size))[:, columns].flatten(1)
            episodes.append(episode._replace(features=features))
    return episodes


def prompt_of(episode):
    return episode.tokens[: -len(episode.top_ids)].tolist()


class Replay:
    """Runs an engine's own scheduling and drafting, with the target's passes replaced by look-ups in episodes."""

    def __init__(self, engine):
        self.engine, self._decoder = engine, engine.core.monitor.use_decoder(RecordedDecoder)

    def __call__(self, episodes, max_new_tokens):
        """Returns what `decode` would for the episodes' prompts."""
        self._decoder.episodes = {tuple(prompt_of(episode)): episode for episode in episodes}
        return decode(self.engine, map(prompt_of, episodes), max_new_tokens)


def replay_chains(engine, episodes):
    """Returns a small LM's feedback, tokens and rounds as `Replay` does, from one pass over each episode.

    Up to its first mistake a greedy chain is the text itself, and the rest of it never counts. Drafting the chains
    token by token would take several times as long.
    """
    drafter, feedback, stats = engine.drafter, [], []
    weights = {name: served.float() for name, served in drafter.weights.items()}
    head, bias = drafter.output_layer(torch.float32)
    for episode in episodes:
        read, count = episode.tokens[:-1], len(episode.top_ids)
        hidden = drafter.hidden_states(weights, read, torch.ones_like(read, dtype=torch.bool))[-count:]
        hits = torch.nn.functional.linear(hidden, head, bias).argmax(1) == episode.tokens[-count:]
        rejected, rounds, depth = [], 0, 0  # `depth` counts the drafts that this round has accepted
        for hit in hits.tolist():
            rounds += depth == 0
            rejected.append(depth < drafter.depth and not hit)
            depth = depth + 1 if depth < drafter.depth and hit else 0
        feedback.append(episode._replace(rejected=hits.new_tensor(rejected)))
        stats.append(RequestStats(requests=1, tokens=count, rounds=rounds))
    return feedback, stats


class RecordedDecoder(Decoder):
    def _episode(self, sequence):
        return self.episodes[tuple(sequence.tokens[: sequence.prompt_length])]

    def _fill(self, sequence, end):
        """Caches positions up to `end` from the recording, each with the token after it."""
        episode, start = self._episode(sequence), sequence.cache.length
        slots = self.pages.slots([(sequence.cache.pages, start, end + 1)])
        self.features.flatten(0, 1)[slots[:-1]] = episode.features[start:end]
        self.text.view(-1)[slots[1:]] = episode.tokens[start + 1 : end + 1]

    def prefill(self, sizes):
        for sequence, size in sizes.items():
            self._fill(sequence, sequence.cache.length + size)
            sequence.cache.length += size

    def _verify(self, batch, results, draft_probs, masks):
        pass

    def _roll_back(self, batch, results):
        pass

    def _read(self, batch, results):
        reports = []
        for sequence, tree in zip(batch.sequences, batch.tree.on_host(), strict=False):
            reports.append(self._judge(self._episode(sequence), sequence, tree))
            self._fill(sequence, sequence.length + len(reports[-1].emitted))
        return Report.of(reports)

    def _judge(self, episode, sequence, tree):
        length = sequence.length
        text = episode.tokens[length + 1 : sequence.max_length].tolist()
        path = tree.follow(text)[: len(text)]
        first, tops = length + 1 - len(prompt_of(episode)), []
        for recorded in (episode.top_ids.cpu().numpy(), episode.top_logprobs.cpu().numpy()):
            tops.append(np.full((len(tree.tokens), recorded.shape[1]), -1, recorded.dtype))  # unscored off the path
            tops[-1][path] = recorded[first : first + len(path)]
        projected = None
        if self.drafter.projected_size:
            features = episode.features[length : length + len(path)]
            on_path = download(self.drafter.project_features(features).view(torch.uint16))
            projected = np.zeros((len(tree.tokens), on_path.shape[1]), on_path.dtype)
            projected[path] = on_path
        return RowReport(text[: len(path)], path, False, tree, *tops, projected)

"""Records the target's greedy answers, and judges drafters' trees against them without running the target.

Greedy output does not depend on the drafter, so one recording serves them all.
"""

import numpy as np
import torch
from safetensors.torch import load_file, save_file

from onlinespec_fast import Engine
from onlinespec_fast.core.feedback import Episode, Labels
from onlinespec_fast.core.report import Report, RowReport
from onlinespec_fast.core.sequence import SamplingParams, Sequence
from onlinespec_fast.core.stats import RequestStats
from onlinespec_fast.core.tensors import nested, section
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import Eagle, Eagle3, Ngram, corrector
from onlinespec_fast.runtime.transfers import download

FIELDS = ("tokens", "features", "top_ids", "top_logprobs", "rejected")


def recorded_taps(model):
    layers = model.config.num_hidden_layers
    return [*Eagle3().default_taps(layers), *Eagle().default_taps(layers), corrector.default_taps(layers)[0]]


def decode(engine, prompts, max_new_tokens, stats):
    """Decodes prompts greedily as one request, adds to `stats`, and returns their episodes without learning."""
    eos = frozenset(np.ravel(engine.model.generation_config.eos_token_id).tolist())
    params = SamplingParams(max_new_tokens, eos)
    sequences = [Sequence(list(each), params, labels=Labels(), stats=stats, request_id=0) for each in prompts]
    engine.core.scheduler.add(sequences)
    engine.core.step_until(lambda: all(each.is_finished for each in sequences))
    for sequence in sequences:
        if sequence.error is not None:
            raise sequence.error
    stats.requests += len(sequences)
    stats.tokens += sum(len(each.tokens) - each.prompt_length for each in sequences)
    return [each.episode for each in sequences]


def record(model, prompts, max_new_tokens, path):
    drafter = Ngram()
    drafter.taps = recorded_taps(model)
    engine = Engine(model, drafter, "none", nodes=8, reuse_prefix=True)
    episodes = [decode(engine, [prompt], max_new_tokens, RequestStats())[0] for prompt in prompts]
    tensors = {str(i): {name: getattr(episode, name) for name in FIELDS} for i, episode in enumerate(episodes)}
    save_file(nested(tensors), path.with_suffix(".new"))
    path.with_suffix(".new").replace(path)


def load_recording(path, model, taps):
    """Returns a recording's episodes, with only these taps' features."""
    tensors, columns = load_file(path, str(model.device)), [recorded_taps(model).index(tap) for tap in taps]
    episodes = [Episode(**section(tensors, str(i)), temperature=0.0) for i in range(len(tensors) // len(FIELDS))]
    hidden = model.config.hidden_size
    return [e._replace(features=e.features.unflatten(1, (-1, hidden))[:, columns].flatten(1)) for e in episodes]


def prompt_of(episode):
    return episode.tokens[: -len(episode.top_ids)].tolist()


class Replay:
    """Runs an engine's own scheduling and drafting, with the target's passes replaced by look-ups in episodes."""

    def __init__(self, engine):
        self.engine, self._decoder = engine, engine.core.monitor.use_decoder(RecordedDecoder)

    def __call__(self, episodes, max_new_tokens, stats):
        self._decoder.episodes = {tuple(prompt_of(episode)): episode for episode in episodes}
        return decode(self.engine, map(prompt_of, episodes), max_new_tokens, stats)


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

    def _verify(self, batch, results, draft_probs):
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

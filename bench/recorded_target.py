"""Greedy output does not depend on the drafter, so one recording of the target can judge every drafter's trees."""

import numpy as np
import torch
from safetensors.torch import load_file, save_file

from onlinespec_fast import Engine
from onlinespec_fast.decoder import Decoder
from onlinespec_fast.drafters import Eagle, Eagle3, Ngram
from onlinespec_fast.feedback import Episode
from onlinespec_fast.graphs import bucket
from onlinespec_fast.request import Request
from onlinespec_fast.stats import Tally
from onlinespec_fast.tensors import nested, section
from onlinespec_fast.verifier import RowReport

FIELDS = Episode._fields[:-1]


def recorded_taps(model):
    layers = model.config.num_hidden_layers
    return [*Eagle3().default_taps(layers), *Eagle().default_taps(layers)]


def request_for(model, prompts, max_new_tokens):
    eos = np.ravel(model.generation_config.eos_token_id).tolist()
    return Request(torch.empty(len(prompts), 0), prompts, max_new_tokens, frozenset(eos), pad_id=eos[0])


def record(model, prompts, max_new_tokens, path):
    drafter = Ngram()
    drafter.taps = recorded_taps(model)
    decoder = Engine(model, drafter, "none", nodes=8, reuse_prefix=True)._speculator.decoder
    decoder.keeps_episodes = True
    episodes = [decoder.decode(request_for(model, [prompt], max_new_tokens), Tally())[1][0] for prompt in prompts]
    tensors = {str(i): {name: getattr(episode, name) for name in FIELDS} for i, episode in enumerate(episodes)}
    save_file(nested(tensors), path.with_suffix(".new"))
    path.with_suffix(".new").replace(path)


def load_recording(path, model, taps):
    """Episodes with only these taps' features."""
    tensors, columns = load_file(path, str(model.device)), [recorded_taps(model).index(tap) for tap in taps]
    episodes = [Episode(**section(tensors, str(i)), temperature=0.0) for i in range(len(tensors) // len(FIELDS))]
    hidden = model.config.hidden_size
    return [e._replace(features=e.features.unflatten(1, (-1, hidden))[:, columns].flatten(1)) for e in episodes]


def prompt_of(episode):
    return episode.tokens[: -len(episode.top_ids)].tolist()


class RecordedDecoder(Decoder):
    """The engine's own loop and drafting, with the target's pass replaced by a look-up."""

    def replay(self, episodes, max_new_tokens, tally):
        self._episodes = episodes
        return self.decode(request_for(self.target.model, list(map(prompt_of, episodes)), max_new_tokens), tally)[1]

    def _prefill(self, request):
        rows = len(request.prompts)
        batch = self.reserve(rows, max(len(episode.tokens) for episode in self._episodes)).first(bucket(rows))
        for row, episode in enumerate(self._episodes):
            batch.text[row, : len(episode.tokens)] = episode.tokens
            batch.features[row, : len(episode.features)] = episode.features
        batch.host_lengths[:] = [len(prompt) - 1 for prompt in request.prompts]
        self.drafter.begin(request)
        return batch

    def _round(self, batch, transcript, active, tally):
        batch.lengths[: len(self._episodes)] = torch.tensor(batch.host_lengths)
        self._draft(batch, self.drafter)
        rows = zip(self._episodes, batch.host_lengths, batch.tree.on_host(), strict=False)
        return [self._judge(*row) for row in rows]

    def _judge(self, episode, length, tree):
        text = episode.tokens[length + 1 :].tolist()
        path = tree.follow(text)[: len(text)]
        first, tops = length + 1 - len(prompt_of(episode)), []
        for recorded in (episode.top_ids.cpu().numpy(), episode.top_logprobs.cpu().numpy()):
            tops.append(np.full((len(tree.tokens), recorded.shape[1]), -1, recorded.dtype))  # unscored off the path
            tops[-1][path] = recorded[first : first + len(path)]
        return RowReport(text[: len(path)], path, False, tree, *tops)

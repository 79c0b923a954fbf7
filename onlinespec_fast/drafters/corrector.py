"""The trained part of the blend drafter. Its weights learn on the target's device, and draft on the host."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels import linear
from onlinespec_kernels._native import EVIDENCE_DEPTHS
from onlinespec_kernels.backend import as_buffer

from ..core.feedback import Episode
from ..core.tensors import host_copy
from ..targets import Target
from . import blend_network, sketches
from .blend_loss import blend_loss
from .blend_network import FEATURE_UNIT, Lexicon, Roots
from .feature import obstacle
from .student import PositionStudent, Weights
from .vocabulary import DraftVocabulary

KEY_SIZE = 128
_FREQUENT_TOKENS = 512
_EARLIER_TAP = 6  # layers before the last
_MEASURED_STATES = 1024  # after these the standardisation is fixed, since remembered keys depend on it
_AVERAGING = 0.02  # per step
_EMITTED_SHARE = 0.5  # of a label; the emitted token shows what logits processors and filters did
_LARGE_HIDDEN_SIZE = 768
_PENALTY, _PENALTY_HALVES_AFTER = 0.75, 2000  # steps
_UNTRAINED = ("average", "steps", "moments", "measured", "token_basis", "frequent_tokens", "token_counts")


def default_taps(layers: int) -> tuple[int, ...]:
    return max(layers - _EARLIER_TAP, layers // 2), layers


class Corrector(PositionStudent):
    default_rate = 1e-3

    def __init__(self, width: int | None, seed: int) -> None:
        self._width, self._seed = width, seed
        self._host: dict[str, Tensor] = {}

    def _start_from(self, target: Target) -> None:
        hidden, generator = target.hidden_size, torch.Generator().manual_seed(self._seed)
        self._width = self._width or (256 if hidden >= _LARGE_HIDDEN_SIZE else 128)
        with torch.device("cpu"):
            self.set_weights(blend_network.initial_weights(2 * hidden, self._width, generator))
        shapes = {"steps": (), "measured": (), "moments": (2, 2 * hidden), "token_counts": (0,)}
        self._untrained = {name: self.flat.new_zeros(shape) for name, shape in shapes.items()}
        self._untrained |= {"average": self.flat.clone(), "token_basis": sketches.token_basis(target, generator)}
        self.taps = default_taps(target.layers)  # last, since it marks the start as made, and memory may run out

    def _fit_vocabulary(self, size: int) -> None:
        """Resizes the counts of tokens, which keep theirs when the vocabulary changes."""
        counts = self._untrained["token_counts"]
        if len(counts) != size:
            counts = self._untrained["token_counts"] = F.pad(counts, (0, size - len(counts)))
            order = counts.sort(descending=True, stable=True).indices
            self._untrained["frequent_tokens"] = order[:_FREQUENT_TOKENS].clone()

    def attach(self, target: Target, first_tap: int = 0) -> None:
        if (reason := obstacle(target)) is not None:
            raise ValueError(f"blend cannot draft for this model: {reason}")
        if not self.taps:
            self._start_from(target)
        device, hidden = target.device, target.hidden_size
        self.inputs, self.first_tap = self._untrained["moments"].shape[1], first_tap
        if self.inputs != len(self.taps) * hidden or max(self.taps) > target.layers:
            raise ValueError("this blend drafter was made for a model of another hidden size or depth")
        self._columns = slice(first_tap * hidden, first_tap * hidden + self.inputs)
        self.flat, self._untrained = self.flat.to(device), {n: t.to(device) for n, t in self._untrained.items()}
        table = sketches.token_table(target, self._untrained["token_basis"])
        self._fit_vocabulary(len(table))
        frequent = DraftVocabulary(self._untrained["frequent_tokens"], self._untrained["token_counts"])
        self.lexicon = Lexicon(table, frequent, self.flat.new_zeros(len(frequent)))
        self._sketch = sketches.key_sketch(KEY_SIZE, self.inputs, device)
        self.projected_size = KEY_SIZE + len(self.layout.views(self.flat)["input"])
        self._projection = table.new_zeros(self.projected_size, self.inputs, dtype=target.dtype)
        self._offset, self._host = self._projection.new_zeros(self.projected_size), {}
        self.publish()

    def project(self, features: Tensor) -> Tensor:
        """Reduces features [n, taps * hidden] to bf16 [n, projected_size]: a key, and the first state."""
        return linear(features[:, self._columns], self._projection, self._offset).bfloat16()

    def _standardisation(self) -> tuple[Tensor, Tensor]:
        """Returns each channel's mean and scale. The scale is zero until a state has been measured."""
        count, (sums, squares) = self._untrained["measured"], self._untrained["moments"]
        mean = sums / (count + 4)  # shrunk, so that even one state leaves some variance
        variance = (squares / count.clamp(min=1) - mean.square()).clamp(min=0).view(len(self.taps), -1)
        return mean, (variance + variance.mean(1, keepdim=True) / 50 + 1e-12).rsqrt().flatten() * (count > 0)

    def _served(self) -> dict[str, Tensor]:
        weights, lexicon = blend_network.effective(self.layout.views(self._untrained["average"])), self.lexicon
        frequent = lexicon.frequent.tokens
        return weights | {
            "frequent": frequent,
            "frequent_rows": lexicon.table[frequent],
            "frequent_prior": lexicon.prior,
        }

    def host_arrays(self) -> dict[str, np.ndarray]:
        """Returns the arrays that the native network reads. `publish` keeps them up to date."""
        table, wide = self.lexicon.table, ("frequent", "frequent_prior", "judge", "verdicts")
        self._host = {
            name: torch.zeros(tensor.shape, dtype=tensor.dtype if name in wide else table.dtype, device="cpu")
            for name, tensor in self._served().items()
            if name != "input"
        }
        self.publish()
        on_host = table if table.is_cpu else host_copy(table)
        return {name: as_buffer(tensor) for name, tensor in (self._host | {"tokens": on_host}).items()}

    def average(self, steps: int) -> None:
        """Updates the running average of the weights that drafts use. At first it follows them closely."""
        taken = self._untrained["steps"].add_(steps)
        pace = (4 * steps / (taken + 3)).clamp(1 - (1 - _AVERAGING) ** steps, 1)
        self._untrained["average"].lerp_(self.flat, pace)

    def _refresh_lexicon(self) -> None:
        frequent = self.lexicon.frequent
        counts = frequent.counts[frequent.tokens] + 0.01
        self.lexicon.prior.copy_((counts / (counts.sum() + 100)).log())

    def publish(self) -> None:
        self.lexicon.frequent.reindex()
        self._refresh_lexicon()
        served, (mean, scale) = self._served(), self._standardisation()
        projection = torch.cat([self._sketch, served["input"]]).mul_(scale)
        self._projection.copy_(projection)
        self._offset.copy_(-(projection @ mean))
        for name, tensor in self._host.items() if not self.flat.is_meta else ():
            tensor.copy_(served[name])

    def revert(self) -> None:
        self.flat.copy_(self._untrained["average"])

    def absorb(self, episode: Episode) -> None:
        self.lexicon.frequent.admit(episode)
        self._refresh_lexicon()
        if self._untrained["measured"] < _MEASURED_STATES:
            # Prompts are left out. Their first positions are outliers in most models.
            states = episode.features[len(episode.features) - len(episode.top_ids) :, self._columns]
            states = states.float().nan_to_num(0, 0, 0)
            self._untrained["moments"] += torch.stack([states.sum(0), states.square().sum(0)])
            self._untrained["measured"] += len(states)

    def blank_examples(self, count: int, top: int) -> Roots:
        return Roots.blank(count, self.inputs, top, self.flat.device)

    def examples(self, episode: Episode, emitted_only: bool, rejected_only: bool) -> Roots | None:
        """Returns a training example for each generated token, with the token before it as the root."""
        if episode.evidence is None or not len(episode.evidence):
            return None
        count, (mean, scale) = len(episode.evidence), self._standardisation()
        first = len(episode.tokens) - 1 - len(episode.top_ids)  # the first root's position
        depths = torch.arange(EVIDENCE_DEPTHS, device=mean.device)
        ahead = torch.arange(count, device=mean.device)[:, None] + depths
        weights, ahead = (ahead < count).float(), ahead.clamp(max=count - 1)
        evidence = episode.evidence[ahead, depths]
        weights *= blend_network.candidates_of(evidence)[..., 0] >= 0
        if rejected_only:
            weights *= episode.rejected[ahead]

        states = episode.features[(first - 1 + ahead[:, 0]).clamp(min=0), self._columns].float()
        features = states.sub_(mean).mul_(scale * FEATURE_UNIT).nan_to_num_(0).round_().clamp_(-127, 127)
        share = 1.0 if emitted_only else _EMITTED_SHARE
        top = episode.top_shares()
        labels = torch.cat([episode.tokens[first + 1 :, None], episode.top_ids], 1)
        shares = F.pad(top * (1 - share), (1, 0), value=share)
        return Roots(
            features.to(torch.int8), episode.tokens[first + ahead], evidence, labels[ahead], shares[ahead], weights
        )

    def loss(self, weights: Weights, window: Roots) -> Tensor:
        """Adds a penalty that fades with training, since the network would learn its first examples by heart."""
        penalty = _PENALTY / (1 + self._untrained["steps"] / _PENALTY_HALVES_AFTER)
        size = blend_network.effective(weights)["query"].float().square().sum()
        return blend_loss(weights, window, self.lexicon) + penalty * size

    def buffers(self) -> dict[str, Tensor]:
        return self._untrained

    def learned(self, rounded: bool = False) -> dict[str, Tensor]:
        return {name: tensor for name, tensor in super().learned().items() if name != "token_basis"}

    def spec(self) -> dict[str, Any]:
        return {"width": self._width, "seed": self._seed, "taps": list(self.taps)}

    @classmethod
    def restore(cls, spec: dict[str, Any], state: Weights) -> "Corrector":
        corrector = cls(spec["width"], spec["seed"])
        corrector.taps = tuple(spec["taps"])
        corrector._untrained = {name: state[name].clone() for name in _UNTRAINED}
        corrector.set_weights({name: tensor for name, tensor in state.items() if name not in _UNTRAINED})
        return corrector

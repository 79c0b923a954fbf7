"""What an engine has done so far, and what the paper's theory says of it."""

import math
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple

from .report import RowReport

_MAX_CHUNKS = 512


def root_divergence(report: RowReport, temperature: float, vocabulary: int) -> float:
    """Returns KL(target || drafter) for the token after the root: one round's term of the regret.

    The drafter is taken at its word: the root's children have the probabilities that it gave them, and the
    rest is spread evenly. The target is its top tokens at the request's temperature, so one token if greedy.
    """
    # In plain Python: a round starts with cold caches, where every call into numpy costs more than all of this.
    nodes = zip(*(field.tolist() for field in report.draft), strict=True)
    given = {token: probability for token, parent, probability in nodes if parent == 0}
    elsewhere = max(1 - sum(given.values()), 1e-6) / vocabulary
    logits = report.top_logprobs[0].tolist()
    weights = [math.exp((logit - logits[0]) / temperature) for logit in logits] if temperature else [1.0]
    pairs = zip(report.top_ids[0].tolist(), [weight / sum(weights) for weight in weights], strict=False)
    return max(sum(p * math.log(p / max(given.get(token, 0), elsewhere)) for token, p in pairs if p > 0), 0)


def best_draft_length(acceptance: float, cost_ratio: float, longest: int) -> int:
    """Returns the k with the most expected tokens for its cost: (1 + a + ... + a^k) / (1 + cost_ratio * k)."""
    return max(range(1, longest + 1), key=lambda k: sum(acceptance**i for i in range(k + 1)) / (1 + cost_ratio * k))


class Runner(NamedTuple):
    """What runs the model: "fused", "generic", or "plain" for its own `generate`."""

    name: str
    reason: str

    def __str__(self) -> str:
        return f"{self.name} runner ({self.reason})"


@dataclass
class RequestStats:
    """The counters of one request, or their sums over several."""

    requests: int = 0
    tokens: int = 0
    rounds: int = 0  # verification passes, counted once for each unfinished row
    updates: int = 0
    accepted: int = 0  # draft tokens
    rejections: int = 0  # rounds that ended before their draft did
    depths: int = 0  # each round's deepest draft, summed
    regret: float = 0.0  # `root_divergence`, summed
    decode_seconds: float = 0.0  # prefill included
    draft_seconds: float = 0.0
    verify_seconds: float = 0.0
    learn_seconds: float = 0.0
    cached_tokens: int = field(default=0, kw_only=True)  # of prompts, which another text had already computed

    @property
    def accepted_length(self) -> float:
        """Tokens per target pass, the target's own token included; plain decoding scores 1."""
        return self.tokens / max(self.rounds, 1)

    @property
    def tokens_per_second(self) -> float:
        """The speed, with prefill, drafting and learning inside the time."""
        return self.tokens / max(self.decode_seconds + self.learn_seconds, 1e-9)

    @property
    def acceptance_rate(self) -> float:
        """Of the positions at which a draft was judged, the share at which one was accepted."""
        return self.accepted / max(self.accepted + self.rejections, 1)

    @property
    def draft_length(self) -> float:
        """The paper's k: the mean depth of the trees."""
        return self.depths / max(self.rounds, 1)

    @property
    def cost_ratio(self) -> float:
        """The paper's alpha: the time to draft one level over the time of a target pass."""
        return self.draft_seconds / max(self.draft_length * self.verify_seconds, 1e-9) if self.depths else 0.0

    @property
    def length_bounds(self) -> tuple[float, float]:
        """The least and the most accepted length that the paper's Lemma 1 allows."""
        most = self.draft_length + 1
        return most / (1 + most * math.sqrt(self.regret / (2 * max(self.rounds, 1)))), most

    @property
    def speedup_bounds(self) -> tuple[float, float]:
        """The least and the most speed-up that the paper's Theorem 1 allows."""
        (least, most), cost = self.length_bounds, 1 + self.cost_ratio * self.draft_length
        return least / cost, most / cost

    def __str__(self) -> str:
        return f"{self.accepted_length:.2f} tokens per target pass, {self.tokens_per_second:.1f} tokens/s"

    def counters(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(RequestStats)}

    def summary(self) -> dict[str, Any]:
        """Returns the figures that go with a result."""
        seconds = round(self.decode_seconds + self.learn_seconds, 4)
        counters = {name: round(value, 4) for name, value in self.counters().items()}
        return {"tokens": self.tokens, "rounds": self.rounds, "seconds": seconds, "stats": counters}

    def add(self, other: "RequestStats") -> None:
        for name, value in other.counters().items():
            setattr(self, name, getattr(self, name) + value)

    def add_round(self, report: RowReport, temperature: float, vocabulary: int) -> None:
        self.rounds += 1
        self.depths += max(report.draft.depths(report.nodes))
        self.accepted += max(len(report.path) - 1, 0)
        self.rejections += report.rejected
        self.regret += 0 if report.failed else root_divergence(report, temperature, vocabulary)


@dataclass
class Stats(RequestStats):
    """Totals, and the same figures for each chunk of requests. Chunks merge in pairs to keep their number bounded."""

    chunk_size: int = 10
    chunks: list[RequestStats] = field(default_factory=list, repr=False)
    runner: Runner | None = field(default=None, compare=False)  # the latest; it is not saved
    drafter: str | None = field(default=None, compare=False)  # its name; likewise

    def __str__(self) -> str:
        drafter = f", drafting with {self.drafter}" if self.drafter else ""
        return super().__str__() + drafter + (f", on the {self.runner}" if self.runner else "")

    def add(self, other: RequestStats) -> None:
        super().add(other)
        if len(self.chunks) == _MAX_CHUNKS and self.chunks[-1].requests >= self.chunk_size:
            for first, second in zip(self.chunks[::2], self.chunks[1::2], strict=True):
                first.add(second)
            self.chunks, self.chunk_size = self.chunks[::2], 2 * self.chunk_size
        if not self.chunks or self.chunks[-1].requests >= self.chunk_size:
            self.chunks.append(RequestStats())
        self.chunks[-1].add(other)

    def to_json(self) -> dict[str, Any]:
        """Returns what is saved. A counter that the format at first lacked is left out while it is 0."""

        def saved(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            return {k: v for k, v in pairs if k not in ("runner", "drafter") and (k, v) != ("cached_tokens", 0)}

        return asdict(self, dict_factory=saved)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Stats":
        stats = cls(**saved)
        stats.chunks = [RequestStats(**chunk) for chunk in saved["chunks"]]
        return stats


Tally = RequestStats  # its released name

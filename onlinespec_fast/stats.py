"""What an engine has done so far."""

from dataclasses import dataclass, fields


@dataclass
class Tally:
    requests: int = 0
    tokens: int = 0
    rounds: int = 0  # verification passes, counted once for each unfinished row
    decode_seconds: float = 0.0  # prefill included
    learn_seconds: float = 0.0
    updates: int = 0

    @property
    def accepted_length(self) -> float:
        """Tokens per target pass, the target's own token included; plain decoding scores 1."""
        return self.tokens / max(self.rounds, 1)

    @property
    def tokens_per_second(self) -> float:
        """With prefill, drafting and learning inside the time."""
        return self.tokens / max(self.decode_seconds + self.learn_seconds, 1e-9)

    def __str__(self) -> str:
        return f"{self.accepted_length:.2f} tokens per target pass, {self.tokens_per_second:.1f} tokens/s"

    def summary(self) -> dict[str, float]:
        """The figures that go with a result."""
        return {
            "tokens": self.tokens,
            "rounds": self.rounds,
            "seconds": round(self.decode_seconds + self.learn_seconds, 4),
        }

    def add(self, other: "Tally") -> None:
        for field in fields(Tally):
            setattr(self, field.name, getattr(self, field.name) + getattr(other, field.name))

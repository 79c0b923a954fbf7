"""An engine's statistics as Prometheus metrics."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

_COUNTERS = {
    "requests": ("requests", "Prompts answered with speculation."),
    "tokens": ("tokens", "Tokens generated."),
    "cached_tokens": ("cached_tokens", "Prompt tokens that did not have to be computed."),
    "rounds": ("rounds", "Target passes, counted for each unfinished row."),
    "accepted": ("accepted_tokens", "Draft tokens accepted."),
    "rejections": ("rejections", "Rounds that ended before their draft did."),
    "updates": ("updates", "Gradient steps taken."),
    "regret": ("regret_nats", "KL from the target to the drafter, summed over rounds."),
    "decode_seconds": ("decode_seconds", "Time spent decoding, prefill included."),
    "draft_seconds": ("draft_seconds", "The part of decoding spent on drafts."),
    "verify_seconds": ("verify_seconds", "The part of decoding spent on target passes."),
    "learn_seconds": ("learn_seconds", "Time for which callers waited on learning."),
}


class Metrics(Collector):
    """Collects the metrics of an Engine or of Replicas on demand. It never waits for a request to finish."""

    def __init__(self, source: Any) -> None:
        self._source = source

    def collect(self) -> Iterator[Metric]:
        stats = self._source.stats
        for field, (name, meaning) in _COUNTERS.items():
            yield CounterMetricFamily(f"onlinespec_{name}", meaning, getattr(stats, field))
        yield GaugeMetricFamily("onlinespec_accepted_length", "Tokens per target pass so far.", stats.accepted_length)
        # Replicas always learn in the background, and report on it themselves.
        if (learner := getattr(self._source, "background", self._source)) is not None:
            yield GaugeMetricFamily("onlinespec_weights_version", "Steps behind the drafting weights.", learner.version)
            yield CounterMetricFamily("onlinespec_dropped_requests", "Requests not learned from.", learner.dropped)
            yield GaugeMetricFamily("onlinespec_learner_up", "0 once the learner is lost.", learner.error is None)

    def text(self) -> str:
        """Returns the metrics in Prometheus's text format."""
        return generate_latest(self).decode()

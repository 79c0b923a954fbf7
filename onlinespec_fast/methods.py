"""The paper's method names, each a drafter with a learner."""

from typing import Any, NamedTuple

from .learners import Ogd, make_learner

# As in the paper, every request is learned from once and no clock cuts that short.
PAPER_SCHEDULE: dict[str, Any] = {"budget": None, "replay": 0}
METHOD_NODES = 16  # and every round is speculated, whether or not that pays


class Method(NamedTuple):
    """One of the paper's methods: the names of its drafter and its learner."""

    drafter: str
    learner: str

    def make_learner(self, **settings: Any) -> Ogd | None:
        return make_learner(self.learner, **PAPER_SCHEDULE | settings)


# The paper's OSD baselines for the heads train on every position, as `ogd` does. On rejected ones alone, a head that
# fits its traffic gets worse.
METHODS = {
    "vanilla-sd": Method("small-lm", "none"),
    "osd": Method("small-lm", "osd"),
    "hydra": Method("hydra", "none"),
    "osd-hydra": Method("hydra", "ogd"),
    "opt-hydra": Method("hydra", "optimistic"),
    "ens-hydra": Method("hydra", "ensemble"),
    "eagle": Method("eagle", "none"),
    "osd-eagle": Method("eagle", "ogd"),
    "ens-eagle": Method("eagle", "ensemble"),
    "eagle3": Method("eagle3", "none"),
    "osd-eagle3": Method("eagle3", "ogd"),
    "ens-eagle3": Method("eagle3", "ensemble"),
}


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise ValueError(f"unknown method {name!r}: choose from {', '.join(METHODS)}")
    return METHODS[name]

"""What runs in the actors: a learner that never decodes, and replicas that never train."""

import math
import queue
import threading
import time
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import ray
import torch
import transformers

from ..core.feedback import Episode
from ..core.stats import RequestStats
from ..drafters import resumed_drafter
from ..engine import Engine
from ..hf.loading import load_model
from ..learners.train_fns import Update, learned_weights
from ..runtime.memory import as_memory_allows
from . import wire

_TEXTS_KEPT = 256  # for each replica, between two of its calls to `teach`
_SYNC_BYTES_PER_SECOND = 10e6  # to each replica, unless an interval is given
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class ActorConfig:
    model: str
    dtype: str | None
    quantize: str | None
    replicas: int
    threads: int
    batch_size: int
    sync_seconds: float | None
    save_seconds: float
    options: dict[str, Any]  # the Engine's


class Answer(NamedTuple):
    tokens: list[int]
    stats: RequestStats
    version: int
    dropped: int  # since the replica's last answer
    error: str | None  # why it has stopped learning, if it has


class _Actor:
    """Loads a model. Ray would report a constructor's exception as a death, so `ready` raises it instead."""

    def __init__(self, config: ActorConfig, device: str, *arguments: Any) -> None:
        self._config, self._failure = config, None
        torch.set_num_threads(config.threads)
        transformers.logging.disable_progress_bar()
        try:
            model, self._tokenizer = load_model(config.model, config.dtype, device, quantize=config.quantize)
            self._start(model, *arguments)
        except Exception as error:
            self._failure = error

    def _start(self, model: Any, *arguments: Any) -> None:
        raise NotImplementedError

    def ready(self) -> None:
        if self._failure is not None:
            raise self._failure


class Learner(_Actor):
    def _start(self, model: Any, *arguments: Any) -> None:
        self._engine = Engine(model, **self._config.options)
        self._engine.save_seconds = self._config.save_seconds
        if self._engine.runner.name == "plain":
            raise ValueError("replicas need a model that can be speculated; `Engine` says why this one cannot")
        self._texts = [deque[Episode](maxlen=_TEXTS_KEPT) for _ in range(self._config.replicas)]
        if ray.get_runtime_context().was_current_actor_reconstructed:
            warnings.warn(f"the learner died, and resumes from version {self.version()}", stacklevel=1)

    def version(self) -> int:
        self.ready()
        return self._engine.stats.updates

    def generation_config(self) -> Any:
        self.ready()
        return self._engine.model.generation_config

    def join(self, replica: int) -> tuple[int, dict[str, Any], bytes]:
        """Returns the version, description and tensors of the drafter from which a replica starts."""
        version, drafter = self.version(), self._engine.drafter
        self._texts[replica].clear()
        return version, drafter.spec(), wire.pack(drafter.state_dict())

    def teach(self, replica: int, feedback: bytes, seconds: float, held: int | None) -> tuple[int, bytes, bytes]:
        """Learns from a replica. Returns the version, the weights unless that is `held`, and the others' texts."""
        self.ready()
        episodes = wire.unpack_episodes(feedback, self._engine.model.device)
        for episode in episodes:
            text = wire.without_features(episode).to(_CPU)
            for other in (texts for index, texts in enumerate(self._texts) if index != replica):
                other.append(text)
        # Every replica sends as much, and the learner has to keep up with them all.
        self._engine.learn(episodes, seconds / self._config.replicas)
        weights = {} if held in (None, self.version()) else learned_weights(self._engine.drafter.students, rounded=True)
        texts, self._texts[replica] = self._texts[replica], deque(maxlen=_TEXTS_KEPT)
        return self.version(), wire.pack(weights), wire.pack_episodes(texts)

    def close(self, served: RequestStats) -> None:
        if served.requests:
            self._engine.stats.add(replace(served, updates=0))
        self._engine.close()


class Replica(_Actor):
    def _start(self, model: Any, *arguments: Any) -> None:
        self._index, self._learner = arguments
        self._version, spec, state = ray.get(self._learner.join.remote(self._index))
        drafter = resumed_drafter(spec, wire.unpack(state, _CPU))
        frozen: dict[str, Any] = {"drafter": drafter, "learner": "none", "state_dir": None}
        self._engine = Engine(model, **self._config.options | frozen)
        students = self._engine.drafter.students
        self._context = max((student.max_context for student in students), default=128)
        for student in students:
            student.keep_weights_on(model.device)  # where new ones arrive
        if model.device.type != "cpu":
            with as_memory_allows("the warm-up"):
                self._engine.warm_up(self._config.batch_size)
        self._background = self._engine.delegate_learning(self._ask_learner, self._version)
        self._sync_due, self._dropped, self._lock = -math.inf, 0, threading.Lock()
        self._streams: dict[str, tuple[threading.Event, threading.Event]] = {}  # by name: stop, and cancel

    def _ask_learner(self, episodes: list[Episode], decode_seconds: float) -> Update:
        """Sends feedback to the learner. It runs in the background thread, which waits while the learner restarts."""
        feedback = wire.pack_episodes([episode.trimmed(self._context) for episode in episodes])
        held = self._version if time.monotonic() >= self._sync_due else None
        version, weights, texts = ray.get(self._learner.teach.remote(self._index, feedback, decode_seconds, held))
        update = Update(version, wire.unpack(weights, self._engine.model.device), wire.unpack_episodes(texts, _CPU))
        if update.weights:
            given = self._config.sync_seconds
            interval = len(weights) / _SYNC_BYTES_PER_SECOND if given is None else given
            self._version, self._sync_due = version, time.monotonic() + interval
        return update

    def complete(self, prompt: list[int], settings: dict[str, Any]) -> Answer:
        self.ready()
        if settings.get("grammar") is not None:  # a tokenizer is too large to send with every request
            settings = {"tokenizer": self._tokenizer} | settings
        tokens, stats = self._engine.complete(torch.tensor([prompt]), **settings)
        with self._lock:
            background, before, self._dropped = self._background, self._dropped, self._background.dropped
            error = None if background.error is None else repr(background.error)
            return Answer(tokens, stats, background.version, self._dropped - before, error)

    def stream(self, name: str, prompt: list[int], settings: dict[str, Any]) -> Iterator[int | Answer]:
        """Yields each token, and then the Answer. When Ray repeats a call, it skips the items that it has delivered."""
        self.ready()
        stop, cancel = self._streams[name] = threading.Event(), threading.Event()
        tokens = queue.SimpleQueue[int | None]()

        def on_token(token: int) -> bool:
            tokens.put(token)
            return stop.is_set()

        try:
            with ThreadPoolExecutor(1) as thread:
                answer = thread.submit(self.complete, prompt, settings | {"on_token": on_token, "cancel": cancel})
                answer.add_done_callback(lambda _: tokens.put(None))
                while (token := tokens.get()) is not None:
                    yield token
            yield answer.result()
        finally:
            del self._streams[name]

    def end(self, name: str, is_cancelled: bool) -> None:
        """Stops or cancels a stream. One that has not started is left alone, so its caller asks until it ends."""
        if self._failure is None and (events := self._streams.get(name)):
            events[is_cancelled].set()

    def drain(self) -> None:
        self.ready()
        self._background.drain()

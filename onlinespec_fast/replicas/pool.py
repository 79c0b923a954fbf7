"""The caller's side of the replicas. Ray places the actors, restarts them and repeats the calls that they lost."""

import os
import queue
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import ray
import torch
from torch import Tensor

from ..core.stats import RequestStats, Stats
from ..handle import Job, split
from ..quantised.gguf_names import find_model
from .actors import ActorConfig, Answer, Learner, Replica
from .cluster import Cluster

_RETRIES = 3  # of one call; a request that kills every actor that it meets must fail in the end
_POLL_SECONDS = 0.1  # between two looks at a stream's `cancel` while no token comes


def _result(reference: Any) -> Any:
    """Waits for a result. An actor's exception is raised as itself, not inside Ray's report of it."""
    try:
        return ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        raise error.cause from error
    except ray.exceptions.RayActorError as error:
        raise ChildProcessError(f"a Ray actor died {_RETRIES + 1} times over one call: {error}") from error


def _streamed(
    actor: Any,
    prompt: list[int],
    on_token: Callable[[int], bool | None] | None = None,
    cancel: threading.Event | None = None,
    **settings: Any,
) -> Answer:
    """Streams an answer from an actor. That runs a little ahead of `on_token`, and what it adds is left out."""
    if settings.get("seed") is None:  # so that a restarted actor writes the same answer again
        settings["seed"] = int(torch.randint(2**62, (), device="cpu"))
    name, heard, has_ended = uuid.uuid4().hex, list[int](), False
    stream = actor.stream.remote(name, prompt, settings)
    try:
        while True:
            if (is_cancelled := cancel is not None and cancel.is_set()) or has_ended:
                actor.end.remote(name, is_cancelled)
            if not ray.wait([stream], timeout=_POLL_SECONDS)[0]:
                continue
            if isinstance(item := _result(next(stream)), Answer):
                break
            if not has_ended:
                heard.append(item)
                has_ended = bool(on_token is not None and on_token(item))
    except BaseException:
        actor.end.remote(name, True)
        raise
    if item.tokens[: len(heard)] != heard:
        raise ChildProcessError("a replica died, and its successor wrote another answer than the one already begun")
    item.stats.tokens = len(heard)
    return item._replace(tokens=heard)


class Replicas:
    """`replicas` engines as Ray actors, which feed one learner actor and all receive what it learns.

    `model` is a hub id, a folder or a .gguf file that every node can reach, as is `state_dir`. Without `address`,
    this process's Ray is used, or a local one is started. `device` and `learn_on` are "cpu" or "cuda", and each
    actor gets `threads` cores. A replica fetches weights at most every `sync_seconds`, by default a second for each
    10 MB of them, and the learner saves every `save_seconds`. Each replica serves up to `batch_size`
    prompts at a time. `dtype` and `quantize` are those of `load_model`. Other arguments are the Engine's, with the
    drafter given as a name or a folder.
    """

    def __init__(
        self,
        model: str | os.PathLike[str],
        replicas: int = 2,
        *,
        address: str | None = None,
        dtype: str | None = "bfloat16",
        device: str | None = None,
        learn_on: str | None = None,
        threads: int | None = None,
        state_dir: str | os.PathLike[str] | None = None,
        sync_seconds: float | None = None,
        save_seconds: float = 60.0,
        batch_size: int = 1,
        quantize: str | None = None,
        **options: Any,
    ) -> None:
        if min(replicas, batch_size) < 1 or (threads is not None and threads < 1):
            raise ValueError("replicas, threads and batch_size must be at least 1")
        if not {device, learn_on} <= {None, "cpu", "cuda"}:
            raise ValueError('Ray hands out the GPUs, so the devices of replicas and their learner are "cpu" or "cuda"')
        if not isinstance(options.get("drafter", "auto"), str | os.PathLike):
            raise TypeError("the drafter of replicas is a name or a folder")
        # On this machine, a bad path is refused at once, and a GGUF file is downloaded before the actors start.
        source = os.fspath(model if address else find_model(model))
        self.stats, self.dropped = Stats(), 0
        self.error: str | None = None  # why a replica has stopped learning, if one has
        self._lock, self._idle = threading.Lock(), queue.SimpleQueue[Any]()
        with ExitStack() as stack:
            state_dir = state_dir or stack.enter_context(tempfile.TemporaryDirectory(prefix="onlinespec-"))
            cluster = stack.enter_context(Cluster(address, actors=replicas + 1, threads=threads))
            device = device or cluster.default_device
            learn_on = learn_on or device
            cluster.check_fits([learn_on, *[device] * replicas])
            options["state_dir"] = Path(state_dir).expanduser().absolute()
            config = ActorConfig(
                source, dtype, quantize, replicas, cluster.threads, batch_size, sync_seconds, save_seconds, options
            )

            def start(kind: type, place: str, calls: int, *arguments: Any) -> Any:
                limits = {"max_restarts": -1, "max_task_retries": _RETRIES, "max_concurrency": calls}
                remote = ray.remote(**limits, **cluster.resources(place))(kind)
                actor = remote.remote(config, place, *arguments)
                stack.callback(ray.kill, actor)
                return actor

            self._learner = start(Learner, learn_on, 1)
            calls = batch_size + 1  # one more is for ending a stream
            self._actors = [start(Replica, device, calls, index, self._learner) for index in range(replicas)]
            self.generation_config = _result(self._learner.generation_config.remote())
            self.version: int = _result(self._learner.version.remote())
            for actor in self._actors:
                _result(actor.ready.remote())
            self._capacity = self._actors * batch_size
            for actor in self._capacity:
                self._idle.put(actor)
            self._resources: ExitStack | None = stack.pop_all()

    def complete(self, input_ids: Tensor, **settings: Any) -> tuple[list[int], RequestStats]:
        """Does `Engine.complete` on the next replica with room. Requests from several threads run side by side."""
        if self._resources is None:
            raise ValueError("the replicas are closed")
        if input_ids.dim() != 2 or len(input_ids) != 1:
            raise ValueError(f"input_ids must have shape [1, length], not {list(input_ids.shape)}")
        actor = self._idle.get()
        try:
            if settings.get("on_token") is not None or settings.get("cancel") is not None:
                tokens, stats, version, dropped, error = _streamed(actor, input_ids[0].tolist(), **settings)
            else:
                tokens, stats, version, dropped, error = _result(actor.complete.remote(input_ids[0].tolist(), settings))
        finally:
            self._idle.put(actor)
        with self._lock:
            stats.updates = max(version - self.version, 0)  # every replica sees each update, and it counts once
            self.version, self.dropped = self.version + stats.updates, self.dropped + dropped
            only_scores = settings.get("forced_tokens") is not None
            self.stats.add(RequestStats(updates=stats.updates) if only_scores else stats)
            if error is not None and self.error is None:
                self.error = error
                warnings.warn(f"a replica lost its learner ({error}) and goes on with its last weights", stacklevel=2)
        return tokens, stats

    def map(self, prompts: Iterable[Job], **settings: Any) -> Generator[tuple[list[int], RequestStats], None, None]:
        """Yields what `complete` returns for every prompt, in order, with all replicas busy."""

        def complete(job: Job) -> tuple[list[int], RequestStats]:
            input_ids, own = split(job, settings)
            return self.complete(input_ids, **own)

        threads = ThreadPoolExecutor(len(self._capacity))
        try:
            yield from threads.map(complete, prompts)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def close(self) -> None:
        """Lets the learner catch up and save, then stops the actors, and Ray too if it was started for them."""
        if self._resources is None:
            return
        resources, self._resources = self._resources, None
        with resources:
            ray.wait([actor.drain.remote() for actor in self._actors], num_returns=len(self._actors))
            _result(self._learner.close.remote(RequestStats(**self.stats.counters())))

    def __enter__(self) -> "Replicas":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

"""The public entry point. Each way of asking for tokens makes a request and submits it to the engine's core."""

import os
import time
from collections.abc import Generator, Iterable
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .core.feedback import Episode
from .core.stats import Runner, Stats
from .drafters import Drafter, SmallLm, make_drafter
from .engine_core.core import EngineCore
from .engine_core.lifecycle import Lifecycle
from .engine_core.listener import with_listener
from .engine_core.request_state import RequestState
from .engine_core.settings import Settings, memory_size
from .handle import Answer, Job, RequestHandle, answer_in_order, split
from .hf.arguments import named_arguments
from .hf.bridge import Bridge
from .learners.background import Background
from .learners.train_fns import TrainFn
from .methods import METHOD_NODES, find_method
from .runtime.devices import usable_device
from .runtime.memory import return_free_memory
from .storage.saver import Saver

BATCH_SIZE = 16  # prompts in flight: enough to keep a CPU's arithmetic busy, and to use a GPU well


class _Accelerated:
    """Stands in for `model.generate`. A copy or a pickle of the model gets the plain method back."""

    def __init__(self, engine: "Engine") -> None:
        update_wrapper(self, engine._bridge.plain_generate, updated=())
        self.engine = engine

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.engine.generate(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (type(self.engine._owner).generate, self.engine._owner)


class Engine:
    """Speculative decoding for a transformers causal LM, with a drafter that learns from what it serves.

    Requests from any number of threads share its rounds.

    `method` is one of the paper's names, and sets whichever of `drafter` and `learner` is left at "auto".
    `state_dir` is resumed if it holds a state, and is saved every few minutes and on `close`.
    `nodes` fixes the tree size, root included; by default it follows measured costs, as does how far to draft.
    `draft_length` caps the tree's depth; "auto" sets that cap from the measured acceptance rate and cost ratio.
    `graphs=False` runs every round eagerly.
    `reuse_prefix` keeps recent texts' caches for prompts that start alike: by default while a checksum of the weights
    is unchanged, and if True without that cost, blind to weights written through `.data`.
    `learn_on` trains a copy of the drafter on that device.
    `memory_limit` bounds all that is cached for texts, in bytes or as in "4GiB"; by default it follows free memory.
    """

    def __init__(
        self,
        model: Any,
        drafter: Any = "auto",
        learner: Any = "auto",
        state_dir: str | os.PathLike[str] | None = None,
        *,
        method: str | None = None,
        nodes: int | None = None,
        draft_length: int | str | None = None,
        graphs: bool = True,
        reuse_prefix: bool | None = None,
        learn_on: str | torch.device | None = None,
        memory_limit: int | str | None = None,
    ) -> None:
        if not hasattr(model, "generate") or not hasattr(model, "config"):
            raise TypeError(f"the model must be a transformers model that can generate, not {type(model).__name__}")
        kind = None
        if method is not None:
            preset = find_method(method)
            kind, drafter = preset.drafter, preset.drafter if drafter == "auto" else drafter
            drafter = make_drafter(drafter, trains_whole=True) if kind == SmallLm.name else drafter
            nodes = nodes or METHOD_NODES
            learner = (preset.make_learner() or "none") if learner == "auto" else learner
        self.model, generate = model, model.generate
        self._owner = getattr(model, "_orig_mod", model)  # of `generate`: torch.compile's wrapper passes it on
        self._bridge: Bridge = Bridge(
            model, generate.engine._bridge.plain_generate if isinstance(generate, _Accelerated) else generate
        )
        self._saver = Saver(model, None if state_dir is None else Path(state_dir).expanduser())
        try:
            device = None if learn_on is None else usable_device(learn_on)
            settings = Settings(nodes, draft_length, graphs, reuse_prefix, device, memory_size(memory_limit))
            self._lifecycle = Lifecycle(model, drafter, learner, settings, self._saver.read())
            if kind is not None and self.drafter.name not in (kind, f"{kind}2"):
                raise ValueError(f"{method} drafts with {kind}, but the drafter is {self.drafter.name}")
        except BaseException:
            self._saver.release()
            raise

    def submit(self, input_ids: Tensor, **settings: Any) -> RequestHandle:
        """Starts on one prompt [1, length], and returns at once. The handle's `result` is that of `complete`."""
        core, input_ids = self.core, input_ids.to(self.model.device)
        arguments = {"input_ids": input_ids, "attention_mask": torch.ones_like(input_ids), **with_listener(settings)}
        state = self._bridge.submit(core, arguments)

        def answer() -> Answer:
            result = self._bridge.answer(core, state, arguments)
            self._saver.save_soon(self._lifecycle.snapshot)
            return result

        return RequestHandle(core, state if isinstance(state, RequestState) else None, answer)

    def complete(self, input_ids: Tensor, **settings: Any) -> Answer:
        """Returns the new tokens for one prompt [1, length], and the statistics of this request alone.

        Beside the settings of `generate`, `on_token` is called with each new token, and ends the answer there by
        returning True. `cancel` is a threading.Event; once it is set, the request raises Cancelled.
        With `logprobs=k`, each token is a ScoredToken with its k likeliest alternatives. `forced_tokens` then scores a
        given continuation, which is returned in place of an answer.
        """
        started = time.perf_counter()
        tokens, stats = self.submit(input_ids, **settings).result()
        stats.decode_seconds = time.perf_counter() - started - stats.learn_seconds
        return tokens, stats

    def map(
        self, prompts: Iterable[Job], batch_size: int = BATCH_SIZE, **settings: Any
    ) -> Generator[Answer, None, None]:
        """Yields what `complete` returns for every prompt, in order, with `batch_size` of them in flight.

        A prompt may come in a pair with settings of its own.
        A round's time is divided among the prompts that shared it, so the answers' seconds add up to the whole.
        """
        if batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {batch_size}")
        jobs = (split(job, settings) for job in prompts)
        yield from answer_in_order((self.submit(input_ids, **own) for input_ids, own in jobs), batch_size)

    def generate(self, *args: Any, learn: bool = True, seed: int | None = None, **kwargs: Any) -> Any:
        """Takes the arguments of `model.generate` and returns its result.

        `learn=False` keeps nothing of the request. `seed` does what `torch.manual_seed` would, for this one alone.
        `presence_penalty` and `frequency_penalty` are taken too, and mean what they do in OpenAI's API.
        `grammar` constrains the answer, and needs `tokenizer`. `prediction` is the token ids of a likely answer.
        """
        for name in (name for name in ("logprobs", "forced_tokens") if name in kwargs):
            raise ValueError(f"`{name}` is a setting of `complete`; `generate` has `output_logits`")
        output, _ = self._bridge.generate(self.core, named_arguments(args, kwargs) | {"learn": learn, "seed": seed})
        self._saver.save_soon(self._lifecycle.snapshot)
        return output

    @property
    def core(self) -> EngineCore:
        """The internal interface, which may change in any release. Using it opens a closed engine again."""
        return self._lifecycle.core

    speculator = core  # its released name

    @property
    def stats(self) -> Stats:
        return self._lifecycle.stats

    @property
    def runner(self) -> Runner:
        """Which runner serves the model as it is now, and why. A single request may still need the model's own."""
        if (core := self._lifecycle.open_core) is not None:
            core.monitor.refresh()
        assert self.stats.runner is not None
        return self.stats.runner

    @property
    def drafter(self) -> Drafter:
        """The drafter that serves, which is the engine's own copy of any that it was given."""
        return self.core.drafter

    @property
    def cache_bytes(self) -> int:
        """The memory that the cache of texts has taken so far."""
        core = self._lifecycle.open_core
        return core.scheduler.decoder.pages.nbytes if core is not None and core.monitor.has_attached else 0

    def warm_up(self, batch_size: int = 1, max_length: int = 512) -> None:
        """Compiles and captures ahead of time all that up to this many rows need. Nothing is learned."""
        self.core.warm_up(batch_size, max_length)

    def clear_prefix_cache(self) -> None:
        """Forgets the cached prefixes, as is needed after a write to the weights that `reuse_prefix` cannot see."""
        self.core.clear_prefix_cache()

    @property
    def background(self) -> Background | None:
        """With `learn_on`, the learner's `version`, `dropped` and `error`."""
        return self._lifecycle.background

    def sync_weights(self) -> None:
        """Waits for the learner to catch up with the finished requests, and drafts with its weights from then on."""
        self.core.sync_weights()

    def delegate_learning(self, train: TrainFn, version: int) -> Background:
        """Sends all feedback to `train`, and drafts with the weights that it returns. Its own are at `version`."""
        return self.core.learning.delegate(train, version)

    def learn(self, episodes: list[Episode], decode_seconds: float) -> None:
        """Learns from the feedback that another engine has delegated, for as long as that took to decode at most."""
        self.core.learn(episodes, decode_seconds)
        self._saver.save_soon(self._lifecycle.snapshot)

    @property
    def notes(self) -> dict[str, Any]:
        """JSON of the caller's own, which is saved and resumed with the state."""
        return self._lifecycle.notes

    @property
    def save_seconds(self) -> float:
        """The time between two periodic saves to `state_dir`, and so the most that a change waits. It can be set."""
        return self._saver.every_seconds

    @save_seconds.setter
    def save_seconds(self, seconds: float) -> None:
        self._saver.every_seconds = seconds

    def save(self, path: str | os.PathLike[str] | None = None) -> None:
        """Writes the state to `path`, by default `state_dir`, from which `Engine(model, state_dir=path)` resumes."""
        self._saver.save(self._lifecycle.snapshot, None if path is None else Path(path).expanduser())

    def reset(self) -> None:
        """Forgets all that was learned from served text, in `state_dir` too, and the statistics."""
        self._lifecycle.reset()
        if self._saver.folder is not None:
            self.save()

    def close(self) -> None:
        """Puts `model.generate` back, saves to `state_dir` and lets go of it, then frees the engine's memory.

        Only what the drafter has learned stays, on the host, so that a closed engine can still be saved or used.
        """
        if getattr(vars(self._owner).get("generate"), "engine", None) is self:
            del self._owner.generate
            if self._owner.generate != self._bridge.plain_generate:
                self._owner.generate = self._bridge.plain_generate
        self._saver.drain()
        if self._saver.folder is not None and self.core.monitor.has_attached:
            self.save()
        self._saver.release()
        self._lifecycle.close()
        return_free_memory(self.model.device)

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def accelerate(model: Any, *args: Any, **kwargs: Any) -> Engine:
    """Makes `model.generate`, and so pipelines, use a new Engine with these arguments until it is closed."""
    if isinstance(getattr(model, "generate", None), _Accelerated):
        raise ValueError("the model is already accelerated; close that engine first")
    engine = Engine(model, *args, **kwargs)
    engine._owner.generate = _Accelerated(engine)
    return engine

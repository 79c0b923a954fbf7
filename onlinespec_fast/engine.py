"""The public entry point."""

import os
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import torch

from . import generation
from .learners.background import Background
from .methods import METHOD_NODES, find_method
from .models import usable_device
from .speculator import Settings, Speculator
from .state import StateFolder
from .stats import Stats, Tally
from .targets import Unsupported

SAVE_EVERY_SECONDS = 300.0


class _Accelerated:
    """Stands in for `model.generate`. A copy or a pickle of the model gets the plain method back."""

    def __init__(self, engine: "Engine") -> None:
        update_wrapper(self, engine._plain_generate, updated=())
        self.engine = engine

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.engine.generate(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (type(self.engine.model).generate, self.engine.model)


class Engine:
    """Speculative decoding for a transformers causal LM, with a drafter that learns from what it serves.

    `method` is one of the paper's names, and sets whichever of `drafter` and `learner` is left at "auto".
    `state_dir` is resumed if it holds a state, and is saved every few minutes and on `close`.
    `nodes` fixes the tree size, root included; by default it follows measured costs, as does the use of
    the drafter. `draft_length` caps the tree's depth; "auto" sets it from the
    measured acceptance rate and cost ratio. `graphs=False` runs every round eagerly. `reuse_prefix` keeps the
    last request's cache for a prompt that starts alike: by default only where a checksum of the weights proves that
    exact and is cheap, and if True always, blind to weights written through `.data`.
    `learn_on` moves learning to a background thread that works on that device.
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
    ) -> None:
        if not hasattr(model, "generate") or not hasattr(model, "config"):
            raise TypeError(f"the model must be a transformers model that can generate, not {type(model).__name__}")
        kind = None
        if method is not None:
            preset = find_method(method)
            kind, drafter = preset.drafter, preset.drafter if drafter == "auto" else drafter
            nodes = nodes or METHOD_NODES
            learner = (preset.make_learner() or "none") if learner == "auto" else learner
        self.model, self._plain_generate = model, model.generate
        if isinstance(model.generate, _Accelerated):
            self._plain_generate = model.generate.engine._plain_generate
        self._lock, self._busy, self._warned = threading.RLock(), False, set[str]()
        self._state = None if state_dir is None else StateFolder(Path(state_dir).expanduser())
        try:
            with self._exclusive():
                device = None if learn_on is None else usable_device(learn_on)
                settings = Settings(nodes, draft_length, graphs, reuse_prefix, device)
                saved = None if self._state is None else self._state.read(model)
                self._speculator = Speculator(model, drafter, learner, settings, saved)
            if kind is not None and self._speculator.drafter.name not in (kind, f"{kind}2"):
                raise ValueError(f"{method} drafts with {kind}, but the drafter is {self._speculator.drafter.name}")
        except BaseException:
            self._release()
            raise
        self._saved_at = time.monotonic()

    @property
    def stats(self) -> Stats:
        return self._speculator.stats

    @property
    def background(self) -> Background | None:
        """With `learn_on`, the learner's `version`, `dropped` and `error`."""
        return self._speculator.background

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        """One thread at a time, outside inference mode: tensors made here are later written and trained on."""
        with self._lock, torch.inference_mode(False), torch.no_grad():
            yield

    def _serve(
        self,
        extras: dict[str, Any],
        tally: Tally,
        model: Any,
        input_ids: torch.Tensor,
        logits_processor: Any,
        stopping_criteria: Any,
        generation_config: Any,
        **model_kwargs: Any,
    ) -> Any:
        """transformers calls this in place of its own decoding loop."""
        request = generation.make_request(
            input_ids, logits_processor, stopping_criteria, generation_config, model_kwargs
        )
        request = replace(request, **extras, inference_mode=torch.is_inference_mode_enabled())
        with self._exclusive():
            if self._busy:
                raise Unsupported("`generate` was called from inside another call")
            self._busy = True
            try:
                transcript, cache = self._speculator.serve(request, tally)
                output = generation.make_output(transcript, cache, generation_config, model_kwargs)
            finally:
                self._busy = False
            if self._state is not None and time.monotonic() - self._saved_at >= SAVE_EVERY_SECONDS:
                self._save_or_warn()
        return output

    def _generate(self, arguments: dict[str, Any], learn: bool, tally: Tally) -> Any:
        hook = partial(self._serve, {"streamer": arguments.get("streamer"), "learn": learn}, tally)
        try:
            return self._plain_generate(**generation.hooked_arguments(self.model, arguments, hook))
        except Unsupported as reason:
            if str(reason) not in self._warned:
                self._warned.add(str(reason))
                warnings.warn(f"decoding without speculation, because {reason}", stacklevel=3)
        return self._plain_generate(**arguments)

    def generate(self, *args: Any, learn: bool = True, **kwargs: Any) -> Any:
        """Takes the arguments of `model.generate` and returns its result. `learn=False` keeps nothing of the call."""
        return self._generate(generation.named_arguments(args, kwargs), learn, Tally())

    def complete(self, input_ids: torch.Tensor, **settings: Any) -> tuple[list[int], Tally]:
        """The new tokens for one prompt [1, length], and the statistics of this call alone."""
        tally, started, input_ids = Tally(), time.perf_counter(), input_ids.to(self.model.device)
        arguments = {"input_ids": input_ids, "attention_mask": torch.ones_like(input_ids), **settings}
        new = self._generate(arguments, arguments.pop("learn", True), tally)[0, input_ids.shape[1] :].tolist()
        if not tally.requests:  # the call was not speculated
            tally = Tally(requests=1, tokens=len(new), rounds=len(new))
        tally.decode_seconds = time.perf_counter() - started - tally.learn_seconds
        return new, tally

    def warm_up(self, batch_size: int = 1, max_length: int = 512) -> None:
        """Compiles and records ahead of time all that requests of this size need. Nothing is learned."""
        with self._exclusive():
            self._speculator.warm_up(batch_size, max_length)

    def reset(self) -> None:
        """Forgets all that was learned from served text, in `state_dir` too, and the statistics."""
        with self._exclusive():
            self._speculator = self._speculator.restarted()
            if self._state is not None:
                self.save()

    def save(self, path: str | os.PathLike[str] | None = None) -> None:
        """Writes the state to `path`, by default `state_dir`, from which `Engine(model, state_dir=path)` resumes."""
        with self._exclusive():
            if self._state is not None and (
                path is None or Path(path).expanduser().resolve() == self._state.folder.resolve()
            ):
                self._saved_at = time.monotonic()
                return self._state.write(self.model, *self._speculator.snapshot())
            if path is None:
                raise ValueError("save needs a path, as this engine has no open state_dir")
            state = StateFolder(Path(path).expanduser())
            try:
                state.read(self.model)  # refuses a folder that is not ours to overwrite
                state.write(self.model, *self._speculator.snapshot())
            finally:
                state.release()

    def _save_or_warn(self) -> None:
        try:
            self.save()
        except OSError as error:  # the caller's text is worth more than a periodic save
            warnings.warn(str(error), stacklevel=3)

    def _release(self) -> None:
        if self._state is not None:
            self._state.release()
            self._state = None

    def close(self) -> None:
        """Puts `model.generate` back, then saves to `state_dir` and lets go of it."""
        with self._lock:
            if getattr(vars(self.model).get("generate"), "engine", None) is self:
                del self.model.generate
                if self.model.generate != self._plain_generate:
                    self.model.generate = self._plain_generate
            if self._state is not None and self._speculator.has_state:
                self.save()
            if self.background is not None:
                self.background.stop()
            self._release()

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def accelerate(model: Any, *args: Any, **kwargs: Any) -> Engine:
    """Makes `model.generate`, and so pipelines, use a new Engine with these arguments until it is closed."""
    if isinstance(getattr(model, "generate", None), _Accelerated):
        raise ValueError("the model is already accelerated; close that engine first")
    engine = Engine(model, *args, **kwargs)
    model.generate = _Accelerated(engine)
    return engine

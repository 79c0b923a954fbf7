"""The public entry point."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .core.stats import RequestStats, Runner, Stats
from .engine_core.core import EngineCore, PutAway
from .engine_core.handle import Call, wait_for_any
from .engine_core.listener import with_listener
from .engine_core.many import Answer, Job, answer_in_order, split
from .engine_core.settings import Settings, memory_size
from .hf import generation
from .hf.processors import with_count_penalties
from .learners.background import Background
from .methods import METHOD_NODES, find_method
from .runtime.device_lock import device_lock
from .runtime.devices import usable_device
from .runtime.memory import OverLimitError, is_out_of_memory, return_free_memory
from .storage.saver import Saver, Snapshot
from .targets import Unsupported

BATCH_SIZE = 16  # prompts in flight: enough to keep a CPU's arithmetic busy, and to use a GPU well
_PLAIN = "decoding without speculation, because"


class _Accelerated:
    """Stands in for `model.generate`. A copy or a pickle of the model gets the plain method back."""

    def __init__(self, engine: "Engine") -> None:
        update_wrapper(self, engine._plain_generate, updated=())
        self.engine = engine

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.engine.generate(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (type(self.engine._owner).generate, self.engine._owner)


class _Prepared(Exception):
    """Carries a call out of transformers' `generate`, to be served later."""

    def __init__(self, call: Call) -> None:
        self.call = call


class Engine:
    """Speculative decoding for a transformers causal LM, with a drafter that learns from what it serves.

    Calls from any number of threads share its rounds.

    `method` is one of the paper's names, and sets whichever of `drafter` and `learner` is left at "auto".
    `state_dir` is resumed if it holds a state, and is saved every few minutes and on `close`.
    `nodes` fixes the tree size, root included; by default it follows measured costs, as does the use of
    the drafter. `draft_length` caps the tree's depth; "auto" sets it from the
    measured acceptance rate and cost ratio. `graphs=False` runs every round eagerly. `reuse_prefix` keeps recent
    texts' caches for prompts that start alike: by default while a checksum of the weights is unchanged, and if True
    without that cost, blind to weights written through `.data`. `learn_on` trains a copy of the drafter on that
    device. `memory_limit` bounds all that is cached for texts, in bytes or as in "4GiB"; by default it follows from
    the memory that is free.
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
            nodes = nodes or METHOD_NODES
            learner = (preset.make_learner() or "none") if learner == "auto" else learner
        self.model, self._plain_generate = model, model.generate
        self._owner = getattr(model, "_orig_mod", model)  # of `generate`: torch.compile's wrapper passes it on
        if isinstance(model.generate, _Accelerated):
            self._plain_generate = model.generate.engine._plain_generate
        self._lock, self._thread, self._warned = threading.RLock(), threading.local(), set[str]()
        self.saves = Saver(model, None if state_dir is None else Path(state_dir).expanduser())
        try:
            device = None if learn_on is None else usable_device(learn_on)
            settings = Settings(nodes, draft_length, graphs, reuse_prefix, device, memory_size(memory_limit))
            core = EngineCore(model, drafter, learner, settings, self.saves.read())
            if kind is not None and core.drafter.name not in (kind, f"{kind}2"):
                raise ValueError(f"{method} drafts with {kind}, but the drafter is {core.drafter.name}")
        except BaseException:
            self.saves.release()
            raise
        self._core: EngineCore | PutAway = core

    @property
    def core(self) -> EngineCore:
        """The internal interface, which may change in any release. Using it opens a closed engine again."""
        with self._lock:
            if isinstance(self._core, PutAway):
                self._core = self._core.successor()
            return self._core

    @property
    def stats(self) -> Stats:
        return self._core.stats

    @property
    def runner(self) -> Runner:
        """Which runner serves the model as it is now, and why. A single call may still need the model's own."""
        if isinstance(core := self._core, EngineCore):
            with suppress(Unsupported):
                _ = core.decoder
        assert core.stats.runner is not None
        return core.stats.runner

    @property
    def background(self) -> Background | None:
        """With `learn_on`, the learner's `version`, `dropped` and `error`."""
        return self._core.background

    @contextmanager
    def _inside_call(self) -> Iterator[None]:
        was_inside, self._thread.is_inside = getattr(self._thread, "is_inside", False), True
        try:
            yield
        finally:
            self._thread.is_inside = was_inside

    def _serve(self, call: Call, config: Any, model_kwargs: dict[str, Any]) -> Any:
        try:
            with self._inside_call():
                call.start()
                while not call.has_ended:
                    wait_for_any([call])
                    call.attend()
        finally:
            call.cancel()
        self.saves.save_if_due(self._snapshot)
        with device_lock(self.model.device) if call.request.returns_cache else nullcontext():
            return generation.make_output(call.transcript, call.sequences, config, model_kwargs)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=4)

    def _generate(self, arguments: dict[str, Any], tally: RequestStats, serve: Callable[..., Any]) -> Any:
        """Has transformers prepare the call, which then goes to `serve` if it can be speculated."""
        arguments = with_count_penalties(arguments)
        own = {"learn": arguments.pop("learn", True), "seed": arguments.pop("seed", None)}
        calls: list[Call] = []

        def hook(
            model: Any,
            input_ids: Tensor,
            logits_processor: Any,
            stopping_criteria: Any,
            generation_config: Any,
            **rest: Any,
        ) -> Any:
            """transformers calls this in place of its own decoding loop."""
            if getattr(self._thread, "is_inside", False):
                raise Unsupported("`generate` was called from inside another call")
            target = (core := self.core).decoder_for_call().target
            request = generation.make_request(
                input_ids, logits_processor, stopping_criteria, generation_config, rest, target
            )
            if target.runner.name == "generic":
                self._warn_once(f"speculating on the slower generic runner, because {target.runner.reason}")
            calls.append(Call(core, replace(request, streamer=arguments.get("streamer"), **own), tally))
            return serve(calls[-1], generation_config, rest)

        failure = None
        try:
            output = self._plain_generate(**generation.hooked_arguments(self.model, arguments, hook))
            if not calls:
                self._warn_once(f"{_PLAIN} the model's `generate` did not hand the call over")
            return output
        except Unsupported as reason:
            self._warn_once(f"{_PLAIN} {reason}")
        except Exception as error:
            if calls and is_out_of_memory(error) and not calls[-1].request.runs_callers_code:
                self._warn_once(f"{_PLAIN} memory ran out")
            elif calls or isinstance(error, IndexError | OverLimitError | Warning):  # the first two refuse a prompt
                raise
            else:
                failure = f"{type(error).__name__}: {error}"
        with torch.random.fork_rng(enabled=own["seed"] is not None):
            if own["seed"] is not None:
                torch.manual_seed(own["seed"])
            output = self._plain_generate(**arguments)
        if failure is not None:  # had the call itself been at fault, it would have raised again
            self._warn_once(f"{_PLAIN} preparing the call failed ({failure})")
        return output

    def generate(self, *args: Any, learn: bool = True, seed: int | None = None, **kwargs: Any) -> Any:
        """Takes the arguments of `model.generate` and returns its result.

        `learn=False` keeps nothing of the call. `seed` does what `torch.manual_seed` would, for this call alone.
        `presence_penalty` and `frequency_penalty` are taken too, and mean what they do in OpenAI's API.
        """
        arguments = generation.named_arguments(args, kwargs) | {"learn": learn, "seed": seed}
        return self._generate(arguments, RequestStats(), self._serve)

    def _complete(self, input_ids: Tensor, settings: dict[str, Any], serve: Callable[..., Any]) -> Answer:
        tally, started, input_ids = RequestStats(), time.perf_counter(), input_ids.to(self.model.device)
        arguments = {"input_ids": input_ids, "attention_mask": torch.ones_like(input_ids), **with_listener(settings)}
        output = self._generate(arguments, tally, serve)
        new = getattr(output, "sequences", output)[0, input_ids.shape[1] :].tolist()
        if not tally.requests:  # the call was not speculated
            tally = RequestStats(requests=1, tokens=len(new), rounds=len(new))
        tally.decode_seconds = time.perf_counter() - started - tally.learn_seconds
        return new, tally

    def complete(self, input_ids: Tensor, **settings: Any) -> Answer:
        """The new tokens for one prompt [1, length], and the statistics of this call alone.

        Beside the settings of `generate`, `on_token` is called with each new token, and ends the answer there by
        returning True. `cancel` is a threading.Event; once it is set, the call raises Cancelled.
        """
        return self._complete(input_ids, settings, self._serve)

    def map(
        self, prompts: Iterable[Job], batch_size: int = BATCH_SIZE, **settings: Any
    ) -> Generator[Answer, None, None]:
        """`complete` for every prompt, in order, with `batch_size` of them in flight.

        A prompt may come in a pair with settings of its own.
        A round's time is divided among the prompts that shared it, so the answers' seconds add up to the whole.
        """
        if batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {batch_size}")

        def put_off(call: Call, *ignored: Any) -> None:
            raise _Prepared(call)

        def begin(job: Job) -> Call | Answer:
            try:
                return self._complete(*split(job, settings), put_off)
            except _Prepared as prepared:
                return prepared.call

        def without_speculation(job: Job, reason: Unsupported) -> Answer:
            def refuse(*ignored: Any) -> None:
                raise reason

            return self._complete(*split(job, settings), refuse)

        with closing(answer_in_order(prompts, batch_size, begin, without_speculation, self._inside_call)) as answers:
            for answer in answers:
                self.saves.save_if_due(self._snapshot)
                yield answer

    def warm_up(self, batch_size: int = 1, max_length: int = 512) -> None:
        """Compiles and records ahead of time all that up to this many rows need. Nothing is learned."""
        self.core.warm_up(batch_size, max_length)

    def reset(self) -> None:
        """Forgets all that was learned from served text, in `state_dir` too, and the statistics."""
        with self._lock:
            self._core = self.core.restarted()
        if self.saves.folder is not None:
            self.save()

    def _snapshot(self) -> Snapshot:
        return self.core.snapshot()

    def save(self, path: str | os.PathLike[str] | None = None) -> None:
        """Writes the state to `path`, by default `state_dir`, from which `Engine(model, state_dir=path)` resumes."""
        self.saves.save(self._snapshot, None if path is None else Path(path).expanduser())

    def close(self) -> None:
        """Puts `model.generate` back, saves to `state_dir` and lets go of it, then frees the engine's memory.

        Only what the drafter has learned stays, on the host, so that a closed engine can still be saved or used.
        """
        if getattr(vars(self._owner).get("generate"), "engine", None) is self:
            del self._owner.generate
            if self._owner.generate != self._plain_generate:
                self._owner.generate = self._plain_generate
        self.saves.drain()
        if self.saves.folder is not None and self.core.has_state:
            self.save()
        self.saves.release()
        with self._lock:
            if isinstance(self._core, EngineCore) and self._core.has_state:
                self._core = self._core.put_away()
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

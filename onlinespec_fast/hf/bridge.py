"""Takes the arguments of transformers' `generate` to the engine's core, or else to the model's own `generate`."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import torch

from ..core.stats import RequestStats
from ..engine_core.core import EngineCore
from ..engine_core.request_state import RequestState
from ..runtime.memory import OverLimitError, is_out_of_memory
from .arguments import Prepared, for_transformers, is_stock_generate, obstacle, prepare, with_hook
from .outputs import make_output
from .requests import SettingError, make_request

_CALLERS_FAULT = (IndexError, OverLimitError, SettingError, Warning)  # a refusal, or a warning that is set to raise


def _describe(error: Exception) -> str:
    if is_out_of_memory(error):
        return "memory ran out"
    return f"preparing the call failed ({type(error).__name__}: {error})"


class Bridge:
    """Where a request cannot be speculated, its methods pass on the reason, as text, and warn of it once."""

    def __init__(self, model: Any, plain_generate: Callable[..., Any]) -> None:
        self._model, self.plain_generate, self._warned = model, plain_generate, set[str]()

    def submit(self, core: EngineCore, arguments: dict[str, Any]) -> RequestState | str | None:
        """Submits a request without calling `generate`.

        Returns None if the model's `generate` has been replaced, since only that can tell what the arguments mean.
        """
        if not is_stock_generate(self._model, self.plain_generate):
            return None
        try:
            return obstacle(self._model, arguments) or self._submit(core, arguments, None)
        except _CALLERS_FAULT:
            raise
        except Exception as error:  # if the arguments are at fault, the model's own `generate` will raise it again
            return _describe(error)

    def answer(
        self, core: EngineCore, submitted: RequestState | str | None, arguments: dict[str, Any]
    ) -> tuple[list[int], RequestStats]:
        """Waits for what `submit` returned. Returns the first row's new tokens, and the request's statistics."""
        outcome = self._wait(core, submitted) if isinstance(submitted, RequestState) else submitted
        if isinstance(outcome, RequestState):
            return outcome.output.tokens()[0], outcome.stats
        started = time.perf_counter()
        output, stats = self.generate(core, arguments) if outcome is None else (self._plain(arguments, outcome), None)
        new = getattr(output, "sequences", output)[0, arguments["input_ids"].shape[1] :].tolist()
        return new, stats or RequestStats(1, len(new), len(new), decode_seconds=time.perf_counter() - started)

    def generate(self, core: EngineCore, arguments: dict[str, Any]) -> tuple[Any, RequestStats | None]:
        """Calls the model's `generate`, with the core in place of its decoding loop.

        Returns its result, and the statistics if it was speculated.
        """
        outcome: RequestState | str | None = obstacle(self._model, arguments)

        def serve(prepared: Prepared) -> Any:
            nonlocal outcome
            if not isinstance(outcome, str):  # a wrapper may call twice, and one refusal spoils its whole result
                outcome = self._submit(core, arguments, prepared)
            if isinstance(outcome, RequestState):
                outcome = self._wait(core, outcome)
            # After a refusal `generate` is run again, so this result only has to let it return.
            return prepared.input_ids if isinstance(outcome, str) else make_output(outcome, prepared)

        if outcome is None:
            try:
                output = self.plain_generate(**with_hook(self._model, arguments, serve))
            except Exception as error:
                if isinstance(outcome, RequestState):
                    if outcome.request.runs_callers_code or not is_out_of_memory(error):
                        raise
                elif isinstance(error, _CALLERS_FAULT):
                    raise
                outcome = outcome if isinstance(outcome, str) else _describe(error)
        if isinstance(outcome, str):
            return self._plain(arguments, outcome), None
        if outcome is None:
            self._warn_once("decoding without speculation, because the model's `generate` did not hand the call over")
        return output, None if outcome is None else outcome.stats

    def _submit(self, core: EngineCore, arguments: dict[str, Any], prepared: Prepared | None) -> RequestState | str:
        if (reason := core.obstacle()) is not None:
            return reason
        target = core.scheduler.decoder.target
        request = make_request(prepared or prepare(self._model, arguments), arguments, target)
        if isinstance(request, str):
            return request
        if target.runner.name == "generic":
            self._warn_once(f"speculating on the slower generic runner, because {target.runner.reason}")
        return core.submit(request)

    def _wait(self, core: EngineCore, state: RequestState) -> RequestState | str:
        try:
            core.wait([state])
        finally:
            core.cancel(state)  # which matters after Ctrl-C
        if state.error is not None:
            raise state.error
        return state.fallback_reason or state

    def _plain(self, arguments: dict[str, Any], reason: str) -> Any:
        """Runs the model's own `generate`. The warning comes last, since arguments that it refuses need none."""
        seed, given = arguments.get("seed"), for_transformers(self._model, arguments)
        for name in (name for name in ("logprobs", "forced_tokens") if arguments.get(name) is not None):
            raise ValueError(f"`{name}` needs the engine's own decoding, which cannot serve because {reason}")
        with torch.random.fork_rng(enabled=seed is not None):
            if seed is not None:
                torch.manual_seed(seed)
            output = self.plain_generate(**given)
        self._warn_once(f"decoding without speculation, because {reason}")
        return output

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=5)

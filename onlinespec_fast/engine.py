"""The public entry point."""

import time
import warnings
from dataclasses import replace
from typing import Any

import torch

from . import generation
from .decoder import Decoder
from .drafters import make_drafter
from .graphs import Graphs, make_graphs
from .learners import make_learner
from .learners.trainer import Trainer
from .profiling import phase
from .stats import Tally
from .targets import Unsupported, make_target


class Engine:
    def __init__(
        self, model: Any, drafter: Any = "auto", learner: Any = "auto", *, nodes: int | None = None, graphs: bool = True
    ) -> None:
        self.model, self.stats = model, Tally()
        self._drafter, self._learner = make_drafter(drafter), make_learner(learner)
        with torch.no_grad():
            target = make_target(model)
            self._drafter.attach(target)
        nodes = min(nodes or self._drafter.default_nodes, self._drafter.max_nodes)
        replays = make_graphs(target.device, graphs)
        self._decoder = Decoder(target, self._drafter, nodes, replays)
        # On a CPU an update is a few large products, and replaying would only add copies.
        self._learning_graphs = Graphs() if target.device.type == "cpu" else replays
        self._trainers = (
            [Trainer(s, self._learner, self._learning_graphs) for s in self._drafter.students] if self._learner else []
        )

    def generate(self, *args: Any, learn: bool = True, **kwargs: Any) -> Any:
        """Takes the arguments of `model.generate` and returns its result."""
        arguments = generation.named_arguments(args, kwargs)
        streamer = arguments.get("streamer")

        def hook(
            model: Any,
            input_ids: Any,
            logits_processor: Any,
            stopping_criteria: Any,
            generation_config: Any,
            **model_kwargs: Any,
        ) -> Any:
            request = generation.make_request(
                input_ids,
                logits_processor,
                stopping_criteria,
                generation_config,
                model_kwargs,
                streamer=streamer,
                learn=learn,
            )
            if request.temperature:
                request = replace(request, seed=int(torch.randint(2**62, (), device="cpu")))
            if streamer is not None:
                streamer.put(input_ids.cpu())
            tally, started = Tally(requests=len(request.prompts)), time.perf_counter()
            transcript, episodes = self._decoder.decode(request, tally)
            tally.decode_seconds = time.perf_counter() - started
            if streamer is not None:
                streamer.end()
            with phase("learn"):
                tally.updates = sum(trainer.learn(episodes, tally.decode_seconds) for trainer in self._trainers)
            tally.learn_seconds = time.perf_counter() - started - tally.decode_seconds
            self.stats.add(tally)
            self._last = tally
            return generation.make_output(
                transcript, self._decoder.reserve(1, 1).cache, generation_config, model_kwargs
            )

        try:
            return self.model.generate(**generation.hooked_arguments(self.model, arguments, hook))
        except Unsupported as reason:
            warnings.warn(f"decoding without speculation: {reason}", stacklevel=2)
        return self.model.generate(*args, **kwargs)

    def complete(self, input_ids: torch.Tensor, **settings: Any) -> tuple[list[int], Tally]:
        """One prompt's new tokens, and what they took."""
        output = self.generate(input_ids.to(self.model.device), **settings)
        return output[0, input_ids.shape[1] :].tolist(), self._last

    @torch.no_grad()
    def warm_up(self, batch_size: int = 1, max_length: int = 512) -> None:
        """Compiles and records ahead of time all that requests of this size need. Nothing is learned."""
        self._decoder.warm_up(batch_size, max_length)
        for trainer in self._trainers:
            trainer.warm_up(self._decoder.reserve(1, 1).features, self._decoder.verifier.top)

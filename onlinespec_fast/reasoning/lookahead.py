"""Lookahead Reasoning: the draft writes several steps, the target redoes them in one batch, and a judge decides."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..drafters import SmallLm, make_drafter
from ..engine import Engine
from ..learners import Ogd
from ..targets import make_target
from .judges import exact_match
from .preferences import MAX_PAIR_TOKENS, Pair, train_on

METHODS = ("lr", "osd-lr", "online-lr")
_THINK, _END_THINK = "<think>", "</think>"
_WRAP_UP = f"\n\nMy time for thinking is up, so I will answer from what I have.\n{_END_THINK}\n\n"


@dataclass
class Reasoning:
    tokens: list[int] = field(default_factory=list)
    text: str = ""
    steps: int = 0
    accepted_steps: int = 0  # those taken from the draft
    rounds: int = 0  # batched expansions by the target
    updates: int = 0
    seconds: float = 0.0  # learning included


class LookaheadReasoner:
    """Not lossless: an accepted step keeps the draft's words.

    `draft` is a small causal LM, or any drafter choice that names one. `judge(draft, target)` is asked about
    steps that are not an exact match. "osd-lr" imitates the target's corrections, and "online-lr" applies DPO to
    them; `learner` sets the rule, its rate, `chunk` and `epochs`. `token_drafter` speculates inside the steps.
    """

    def __init__(
        self,
        model: Any,
        tokenizer: Any,
        draft: Any = "small-lm",
        *,
        method: str = "online-lr",
        judge: Callable[[str, str], bool] = exact_match,
        learner: Ogd | None = None,
        beta: float = 0.1,
        depth: int = 4,
        step_tokens: int = 100,
        separator: str = "\n\n",
        thinking_budget: int | None = 1024,
        token_drafter: str = "ngram",
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"unknown step-level method {method!r}: choose from {', '.join(METHODS)}")
        if min(depth, step_tokens) < 1 or not separator or not beta > 0:
            raise ValueError("depth, step_tokens and beta must be positive, and the separator must not be empty")
        student = make_drafter(draft).fresh_copy()
        if not isinstance(student, SmallLm):
            raise ValueError(f"steps are drafted by a small language model, not by {student.name}")
        with torch.no_grad():
            student.attach(make_target(model))
            student.load_starting_state()
        self.student, self.tokenizer, self.method, self.judge, self.beta = student, tokenizer, method, judge, beta
        self.learner = learner or Ogd(rate=5e-7, chunk=25, epochs=3 if method == "online-lr" else 1)
        self.depth, self.step_tokens, self.separator, self.thinking_budget = (
            depth,
            step_tokens,
            separator,
            thinking_budget,
        )
        self._target = Engine(model, token_drafter, reuse_prefix=True)
        self._drafter = Engine(student.model, token_drafter, reuse_prefix=True)
        ends = model.generation_config.eos_token_id
        self._ends = [] if ends is None else [ends] if isinstance(ends, int) else list(ends)
        self._pairs: list[Pair] = []
        self._questions = 0

    def _text(self, tokens: list[int]) -> str:
        return str(self.tokenizer.decode(tokens))

    def _next_steps(
        self, engine: Engine, contexts: list[list[int]], most: int, settings: dict[str, Any]
    ) -> list[list[int]]:
        width, device = max(map(len, contexts)), engine.model.device
        mask = torch.tensor([[index >= width - len(row) for index in range(width)] for row in contexts], device=device)
        ids = torch.tensor([[0] * (width - len(row)) + row for row in contexts], device=device)
        lengths: list[int | None] = [None] * len(contexts)

        def step_ended(sequences: Tensor, scores: Any) -> Tensor:
            for row, new in enumerate(sequences[:, width:].tolist()):
                if lengths[row] is None and (new[-1] in self._ends or self.separator in self._text(new)):
                    lengths[row] = len(new)
            return torch.tensor([length is not None for length in lengths], device=device)

        settings = settings | {"max_new_tokens": min(most, self.step_tokens), "stopping_criteria": [step_ended]}
        settings |= {"eos_token_id": self._ends, "pad_token_id": self._ends[0]} if self._ends else {}
        output = engine.generate(input_ids=ids, attention_mask=mask.long(), **settings)
        return [row[:length] for row, length in zip(output[:, width:].tolist(), lengths, strict=True)]

    def _accepts(self, written: list[int], draft: list[int], target: list[int]) -> bool:
        ours, theirs = self._text(draft), self._text(target)
        if draft == target:
            return True
        # A step cut off at the token limit leaves the next one starting in mid-thought.
        if written and not self._text(written[-16:]).rstrip(" ").endswith(self.separator):
            return False
        if (draft[-1] in self._ends) != (target[-1] in self._ends) or (_END_THINK in ours) != (_END_THINK in theirs):
            return False
        return exact_match(ours, theirs) or bool(self.judge(ours, theirs))

    def _round(self, prompt: list[int], result: Reasoning, limit: int, settings: dict[str, Any]) -> None:
        contexts, end = [prompt + result.tokens], len(prompt) + limit
        drafts: list[list[int]] = []
        while len(drafts) < min(self.depth, len(contexts)):
            drafts += self._next_steps(self._drafter, contexts[-1:], end - len(contexts[-1]), settings)
            if drafts[-1][-1] not in self._ends and len(contexts[-1]) + len(drafts[-1]) < end:
                contexts.append(contexts[-1] + drafts[-1])
        steps = self._next_steps(self._target, contexts, end - len(contexts[0]), settings)
        result.rounds += 1
        for index, (context, step) in enumerate(zip(contexts, steps, strict=True)):
            step, draft = step[: end - len(context)], drafts[index] if index < len(drafts) else None
            result.steps += 1
            if draft is None or not self._accepts(result.tokens, draft, step):
                result.tokens += step
                if draft and self.method != "lr" and len(context) + max(len(step), len(draft)) <= MAX_PAIR_TOKENS:
                    self._pairs.append(Pair(context, step, draft))
                return
            result.tokens += draft
            result.accepted_steps += 1

    def _learn(self) -> int:
        self._questions += 1
        if self._questions % self.learner.chunk or not self._pairs:
            return 0
        pairs, self._pairs = self._pairs, []
        updates = train_on(self.student, pairs, self.learner, self.beta if self.method == "online-lr" else None)
        self._drafter.speculator.forget_prefixes()
        return updates

    def generate(self, input_ids: Tensor, max_new_tokens: int = 2048, **settings: Any) -> Reasoning:
        """Answers one prompt [1, length]. `settings` are sampling arguments of `generate`, for both models."""
        if input_ids.dim() != 2 or len(input_ids) != 1:
            raise ValueError(f"input_ids must have shape [1, length], not {list(input_ids.shape)}")
        prompt, result, started = input_ids[0].tolist(), Reasoning(), time.perf_counter()
        settings = {"do_sample": False} | settings
        while len(result.tokens) < max_new_tokens and not (result.tokens and result.tokens[-1] in self._ends):
            text, limit = self._text(prompt[-8:] + result.tokens), max_new_tokens
            if self.thinking_budget is not None and text.rfind(_THINK) > text.rfind(_END_THINK):
                limit = min(limit, self.thinking_budget)
            if len(result.tokens) < limit:
                self._round(prompt, result, limit, settings)
            else:
                result.tokens += self.tokenizer.encode(_WRAP_UP, add_special_tokens=False)
        del result.tokens[max_new_tokens:]
        result.text = self.tokenizer.decode(result.tokens, skip_special_tokens=True)
        with torch.inference_mode(False):
            result.updates = self._learn()
        result.seconds = time.perf_counter() - started
        return result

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
from .translation import Language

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
    rejected_steps: int = 0  # the draft's that the target's replaced; the remaining steps had no draft


class LookaheadReasoner:
    """Not lossless: an accepted step keeps the draft's words.

    `draft` is a small causal LM, or any drafter choice that names one. `judge(draft, target)` is asked about
    steps that are not an exact match. "osd-lr" imitates the target's corrections, and "online-lr" applies DPO to
    them; `learner` sets the rule, its rate, `chunk` and `epochs`. `token_drafter` speculates inside the steps.
    With a `draft_tokenizer`, `draft` is a model that need not share the target's.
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
        draft_tokenizer: Any = None,
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"unknown step-level method {method!r}: choose from {', '.join(METHODS)}")
        if min(depth, step_tokens) < 1 or not separator or not beta > 0:
            raise ValueError("depth, step_tokens and beta must be positive, and the separator must not be empty")
        student = make_drafter(draft, trains_whole=True).fresh_copy()
        if not isinstance(student, SmallLm):
            raise ValueError(f"steps are drafted by a small language model, not by {student.name}")
        if draft_tokenizer is not None and not isinstance(draft, torch.nn.Module):
            raise TypeError("with a draft_tokenizer, the draft must be given as a model")
        with torch.no_grad():
            student.attach(make_target(model if draft_tokenizer is None else draft, drafts=True))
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
        self._language = Language.of(model, tokenizer)
        self._draft_language = self._language if draft_tokenizer is None else Language.of(draft, draft_tokenizer)
        self._pairs: list[Pair] = []
        self._questions = 0

    def _next_steps(
        self, engine: Engine, language: Language, contexts: list[list[int]], most: int, settings: dict[str, Any]
    ) -> list[list[int]]:
        width, device = max(map(len, contexts)), engine.model.device
        mask = torch.tensor([[index >= width - len(row) for index in range(width)] for row in contexts], device=device)
        ids = torch.tensor([[0] * (width - len(row)) + row for row in contexts], device=device)
        lengths: list[int | None] = [None] * len(contexts)

        def step_ended(sequences: Tensor, scores: Any) -> Tensor:
            for row, new in enumerate(sequences[:, width:].tolist()):
                if lengths[row] is None and (language.has_ended(new) or self.separator in language.text(new)):
                    lengths[row] = len(new)
            return torch.tensor([length is not None for length in lengths], device=device)

        settings = settings | {"max_new_tokens": min(most, self.step_tokens), "stopping_criteria": [step_ended]}
        settings |= {"eos_token_id": language.ends, "pad_token_id": language.ends[0]} if language.ends else {}
        output = engine.generate(input_ids=ids, attention_mask=mask.long(), **settings)
        return [row[:length] for row, length in zip(output[:, width:].tolist(), lengths, strict=True)]

    def _accepts(self, written: list[int], draft: list[int], target: list[int]) -> bool:
        language = self._language
        ours, theirs = language.text(draft), language.text(target)
        if draft == target:
            return True
        # A step cut off at the token limit leaves the next one starting in mid-thought.
        if written and not language.text(written[-16:]).rstrip(" ").endswith(self.separator):
            return False
        if language.has_ended(draft) != language.has_ended(target) or (_END_THINK in ours) != (_END_THINK in theirs):
            return False
        return exact_match(ours, theirs) or bool(self.judge(ours, theirs))

    def _round(
        self, prompt: list[int], draft_prompt: list[int], result: Reasoning, limit: int, settings: dict[str, Any]
    ) -> None:
        """Steps are in the target's tokens, but for those that the draft reads, writes and learns from."""
        language, draft_language = self._language, self._draft_language
        written, drafts, attempts = [list(result.tokens)], list[list[int]](), list[tuple[list[int], list[int]]]()
        while len(drafts) < min(self.depth, len(written)):
            context, room = draft_prompt + language.translate(written[-1], draft_language), limit - len(written[-1])
            (attempt,) = self._next_steps(self._drafter, draft_language, [context], room, settings)
            attempts.append((context, attempt))
            drafts.append(draft := draft_language.translate(attempt, language)[:room])
            if 0 < len(draft) < room and not language.has_ended(draft):
                written.append(written[-1] + draft)
        contexts = [prompt + each for each in written]
        steps = self._next_steps(self._target, language, contexts, limit - len(written[0]), settings)
        result.rounds += 1
        for index, step in enumerate(steps):
            step, draft = step[: limit - len(written[index])], drafts[index] if index < len(drafts) else []
            result.steps += 1
            if not draft or not self._accepts(result.tokens, draft, step):
                result.tokens += step
                result.rejected_steps += bool(draft)
                if draft and self.method != "lr":
                    self._keep(Pair(attempts[index][0], language.translate(step, draft_language), attempts[index][1]))
                return
            result.tokens += draft
            result.accepted_steps += 1

    def _keep(self, pair: Pair) -> None:
        if pair.chosen and len(pair.context) + max(len(pair.chosen), len(pair.rejected)) <= MAX_PAIR_TOKENS:
            self._pairs.append(pair)

    def _update(self) -> int:
        """Trains the draft on the pairs that have been kept, and returns the number of steps."""
        if not self._pairs:
            return 0
        pairs, self._pairs = self._pairs, []
        updates = train_on(self.student, pairs, self.learner, self.beta if self.method == "online-lr" else None)
        self._drafter.clear_prefix_cache()
        return updates

    def generate(
        self, input_ids: Tensor, max_new_tokens: int = 2048, *, draft_input_ids: Tensor | None = None, **settings: Any
    ) -> Reasoning:
        """Answers one prompt [1, length]. `settings` are sampling arguments of `generate`, for both models.

        `draft_input_ids` is the prompt in the draft's own chat template; by default it reads the target's text.
        """
        if input_ids.dim() != 2 or len(input_ids) != 1:
            raise ValueError(f"input_ids must have shape [1, length], not {list(input_ids.shape)}")
        prompt, result, started = input_ids[0].tolist(), Reasoning(), time.perf_counter()
        settings, language = {"do_sample": False} | settings, self._language
        draft_prompt = language.translate(prompt, self._draft_language)
        draft_prompt = draft_prompt if draft_input_ids is None else draft_input_ids[0].tolist()
        while len(result.tokens) < max_new_tokens and not language.has_ended(result.tokens):
            text, limit = language.text(prompt[-8:] + result.tokens), max_new_tokens
            if self.thinking_budget is not None and text.rfind(_THINK) > text.rfind(_END_THINK):
                limit = min(limit, self.thinking_budget)
            if len(result.tokens) < limit:
                self._round(prompt, draft_prompt, result, limit, settings)
            else:
                result.tokens += self.tokenizer.encode(_WRAP_UP, add_special_tokens=False)
        del result.tokens[max_new_tokens:]
        result.text = self.tokenizer.decode(result.tokens, skip_special_tokens=True)
        self._questions += 1
        if self._questions % self.learner.chunk == 0:
            with torch.inference_mode(False):
                result.updates = self._update()
        result.seconds = time.perf_counter() - started
        return result

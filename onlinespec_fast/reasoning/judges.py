"""Judges say whether a drafted step may stand in for the target's: `judge(draft, target) -> bool`."""

from typing import Any

import torch

from ..models import encode_prompt

_QUESTION = (
    "Here are two versions of one step in a solution.\n\nVersion A:\n{draft}\n\nVersion B:\n{target}\n\n"
    "Do they say the same thing and reach the same results? Wording does not matter. "
    "If you are unsure, the answer is no. Reply with one word, yes or no."
)


def exact_match(draft: str, target: str) -> bool:
    """Equal but for white space and letter case."""
    return "".join(draft.split()).casefold() == "".join(target.split()).casefold()


class LlmJudge:
    """Asks an instruction-tuned model, and accepts only if its likeliest first token is a yes."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        self._model, self._tokenizer = model, tokenizer

    @torch.no_grad()
    def __call__(self, draft: str, target: str) -> bool:
        question = _QUESTION.format(draft=draft.strip(), target=target.strip())
        ids = encode_prompt(self._tokenizer, [{"role": "user", "content": question}]).to(self._model.device)
        answer = int(self._model(ids, use_cache=False).logits[0, -1].argmax())
        return bool(self._tokenizer.decode([answer]).strip().lower() == "yes")

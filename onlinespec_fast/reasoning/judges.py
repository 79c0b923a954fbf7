"""Judges say whether a drafted step may stand in for the target's: `judge(draft, target) -> bool`."""

from typing import Any

from ..engine import Engine
from ..hf.loading import encode_prompt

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
        self._engine, self._tokenizer = Engine(model, "none", reuse_prefix=True), tokenizer

    def __call__(self, draft: str, target: str) -> bool:
        question = _QUESTION.format(draft=draft.strip(), target=target.strip())
        ids = encode_prompt(self._tokenizer, [{"role": "user", "content": question}])
        answer, _ = self._engine.complete(ids, max_new_tokens=1, do_sample=False, repetition_penalty=1.0)
        return bool(self._tokenizer.decode(answer).strip().lower() == "yes")

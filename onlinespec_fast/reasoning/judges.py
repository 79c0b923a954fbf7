"""Judges say whether a drafted step may stand in for the target's: `judge(draft, target) -> bool`."""

import re
from collections.abc import Callable
from typing import Any

from ..engine import Engine
from ..hf.loading import encode_prompt
from .answers import numbers_in

_NUMBERING = re.compile(r"^[ \t#*]*\d+[.)](?= )|\bstep \d+", re.IGNORECASE | re.MULTILINE)
_QUESTION = (
    "Here are two versions of one step in a solution.\n\nVersion A:\n{draft}\n\nVersion B:\n{target}\n\n"
    "Do they say the same thing and reach the same results? Wording does not matter. "
    "If you are unsure, the answer is no. Reply with one word, yes or no."
)

# Two versions of a step, and whether one may stand in for the other.
KNOWN_PAIRS = (
    ("There are 3 + 4 = 7 apples in all.", "In total that makes 4 + 3 = 7 apples.", True),
    ("She pays 5 * 12 = 60 dollars.", "The cost is 12 * 5 = $60.", True),
    ("So the answer is 18.", "Therefore, the final answer is 18.", True),
    ("Half of 90 is 45, so 45 pages are left.", "That leaves 90 / 2 = 45 pages.", True),
    ("First, we find the total cost.", "We start by working out how much it all costs.", True),
    ("There are 3 + 4 = 7 apples in all.", "There are 3 * 4 = 12 apples in all.", False),
    ("She pays 5 * 12 = 60 dollars.", "She pays 5 * 12 = 70 dollars.", False),
    ("So the answer is 18.", "Therefore, the final answer is 81.", False),
    ("Half of 90 is 45, so 45 pages are left.", "First, we find how fast the train goes.", False),
    ("Tom has 5 more marbles than Ann.", "Tom has 5 fewer marbles than Ann.", False),
)


def check_judge(judge: Callable[[str, str], bool]) -> str:
    """Reports how a judge does on the known pairs. Accepting a pair that differs means wrong steps in answers."""
    same, different = ([judge(a, b) for a, b, is_same in KNOWN_PAIRS if is_same == kind] for kind in (True, False))
    return (
        f"the judge accepts {sum(same)} of {len(same)} known pairs that mean the same, "
        f"and {sum(different)} of {len(different)} that do not"
    )


def exact_match(draft: str, target: str) -> bool:
    """Accepts steps that are equal but for white space and letter case."""
    return "".join(draft.split()).casefold() == "".join(target.split()).casefold()


def same_numbers(draft: str, target: str) -> bool:
    """Accepts arithmetic steps that end on the same number, if the draft names none that the target does not.

    It reads no words, so it rejects steps without numbers. The numbers of list items and steps do not count.
    """
    ours, theirs = (numbers_in(_NUMBERING.sub("", step)) for step in (draft, target))
    return bool(ours) and ours[-1:] == theirs[-1:] and set(ours) <= set(theirs)


RULES = {"exact": exact_match, "numbers": same_numbers}


class LlmJudge:
    """Asks an instruction-tuned model, and accepts only if its likeliest first token is a yes."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        self._engine, self._tokenizer = Engine(model, "none", reuse_prefix=True), tokenizer

    def __call__(self, draft: str, target: str) -> bool:
        question = _QUESTION.format(draft=draft.strip(), target=target.strip())
        ids = encode_prompt(self._tokenizer, [{"role": "user", "content": question}])
        answer, _ = self._engine.complete(ids, max_new_tokens=1, do_sample=False, repetition_penalty=1.0)
        return bool(self._tokenizer.decode(answer).strip().lower() == "yes")

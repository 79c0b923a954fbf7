"""Checks a worked solution against a numeric answer, in the manner of GSM8K."""

import re
from decimal import Decimal

_NUMBER = re.compile(r"(?:(?<![\w)])-)?\d[\d,]*(?:\.\d+)?")


def numbers_in(text: str) -> list[Decimal]:
    return [Decimal(number.replace(",", "")) for number in _NUMBER.findall(text)]


def final_number(text: str) -> Decimal | None:
    """Returns the first number after the last `\\boxed{` or `####`; without either, the last number."""
    *marked, tail = re.split(r"\\boxed\{|####", text)
    numbers = numbers_in(tail)
    return numbers[0 if marked else -1] if numbers else None


def is_correct(text: str, answer: object) -> bool:
    found = final_number(text)
    return found is not None and found == final_number(str(answer))

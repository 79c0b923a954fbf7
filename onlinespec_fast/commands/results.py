"""A JSONL file of results that is written as they finish and picked up again after an interruption."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from .prompts import Prompt


def _answers(result: dict[str, Any], prompt: Prompt) -> bool:
    return result["prompt"] == prompt.text and ("id" not in result or result["id"] == prompt.identity.get("id"))


def finished_results(path: Path | None, prompts: list[Prompt]) -> list[dict[str, Any]]:
    """Returns the results already in the file. It refuses another run's file, so as not to mix or lose anything."""
    if path is None or not path.is_file():
        return []
    *lines, unfinished = path.read_bytes().split(b"\n")
    results = []
    for number, line in enumerate(lines, 1):
        try:
            results.append(json.loads(line))
            matches = "tokens" in results[-1] and (number > len(prompts) or _answers(results[-1], prompts[number - 1]))
        except (ValueError, KeyError, TypeError):
            matches = False
        if not matches:
            raise ValueError(f"{path}, line {number}: not the result of prompt {number}; choose another --out")
    if len(results) < len(prompts):
        start = json.dumps({"prompt": prompts[len(results)].text}, ensure_ascii=False).encode()[:-1] + b', "text"'
        if not start.startswith(unfinished[: len(start)]):
            raise ValueError(f"{path}, line {len(lines) + 1}: not a result of this run; choose another --out")
        with path.open("r+b") as file:
            file.truncate(sum(len(line) + 1 for line in lines))
    return results[: len(prompts)]


@contextmanager
def appending(path: Path | None) -> Iterator[TextIO]:
    if path is None:
        yield sys.stdout
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8", newline="\n") as file:
        yield file


def write_result(file: TextIO, result: dict[str, Any]) -> None:
    print(json.dumps(result, ensure_ascii=False), file=file, flush=True)

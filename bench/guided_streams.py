"""Two streams of requests that say more of their answers than a chat does: by a schema, and by a prediction."""

import ast
import random
import sysconfig
from pathlib import Path

from onlinespec_fast.commands.prompts import read_prompts

ARTICLE_WORDS, FILE_LINES = 80, range(15, 31)
_TEXT = {"type": "string"}


def _object(**properties):
    return {"type": "object", "properties": properties, "required": list(properties), "additionalProperties": False}


def _list(items):
    return {"type": "array", "items": items, "maxItems": 4}


_NEWS = _object(
    category={"enum": ["politics", "crime", "sport", "business", "health", "entertainment", "other"]},
    people=_list(_object(name=_TEXT, role=_TEXT)),
    organisations=_list(_TEXT),
    places=_list(_TEXT),
    main_event=_TEXT,
)
_EXTRACT = (
    "Extract the facts of the user's news text as JSON, with the keys category, people (each with a name and a role), "
    "organisations, places and main_event."
)
_REWRITE = "You edit Python files. Reply with the whole file after the change, and with nothing else."


def _chat(system, user):
    return [{"role": "system", "content": system}, {"role": "user", "content": user}]


def extraction(folder):
    """Asks for the facts in the opening words of Spec-Bench's news articles."""
    texts = (prompt.messages[0]["content"] for prompt in read_prompts(folder / "spec_bench.jsonl"))
    articles = (text.split()[1 : 1 + ARTICLE_WORDS] for text in texts if text.startswith("Summarize:"))
    fitting = {"type": "json_schema", "json_schema": {"name": "news", "strict": True, "schema": _NEWS}}
    return [{"messages": _chat(_EXTRACT, " ".join(words)), "response_format": fitting} for words in articles]


def rewrite(folder):
    """Asks to rename an argument in functions of Python's own library. The prediction is the function as it was."""
    requests = []
    for path in sorted(Path(sysconfig.get_path("stdlib")).glob("[a-z]*.py")):
        lines = (source := path.read_text(encoding="utf-8")).splitlines(keepends=True)
        for node in ast.parse(source).body:
            if isinstance(node, ast.FunctionDef) and node.args.args and node.end_lineno - node.lineno + 1 in FILE_LINES:
                file, name = "".join(lines[node.lineno - 1 : node.end_lineno]), node.args.args[0].arg
                messages = _chat(_REWRITE, f"```python\n{file}```\nRename the argument `{name}` to `given_{name}`.")
                requests.append({"messages": messages, "prediction": {"type": "content", "content": file}})
    random.Random(0).shuffle(requests)
    return requests


GUIDED_STREAMS = {"extraction": extraction, "rewrite": rewrite}

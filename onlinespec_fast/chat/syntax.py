"""How each family of models marks its thinking and writes its tool calls."""

import json
from typing import Any, NamedTuple

THINKING = {"<think>": "</think>", "[THINK]": "[/THINK]", "<|channel>thought": "<channel|>"}
# What opens a block of calls, and what closes it, if anything does.
CALL_TAGS = {
    "<tool_call>": "</tool_call>",  # Qwen, and many fine-tunes
    "<|python_tag|>": "",  # Llama 3
    "<|python_start|>": "<|python_end|>",  # Llama 4
    "[TOOL_CALLS]": "",  # Mistral
    "<|tool_call>": "<tool_call|>",  # Gemma 4
    "<start_function_call>": "<end_function_call>",  # FunctionGemma
    "<|tool_call|>": "<|/tool_call|>",  # Phi-4-mini
    "<|tool_call_start|>": "<|tool_call_end|>",  # LFM2
}
QUOTES = ('<|"|>', "<escape>")  # around Gemma's strings, in which nothing is escaped
# All of these that may be special tokens. A reply shows them to the parser, and drops other special tokens.
MARKERS = {*THINKING, *THINKING.values(), *CALL_TAGS, *CALL_TAGS.values(), *QUOTES, "[ARGS]", "[CALL_ID]", "<|channel>"}
MARKERS -= {"", "<|channel>thought"}


class CallSyntax(NamedTuple):
    """One way to write calls whose arguments are JSON: the opener, `start`, the calls between separators, and `end`."""

    sign: str  # by which a template that renders calls so is known, once its whitespace is removed
    opener: str
    head: str  # what precedes a call's arguments, with NAME for the tool's name
    tail: str
    separator: str
    start: str = ""
    end: str = ""

    def head_of(self, name: str) -> str:
        return self.head.replace("NAME", json.dumps(name, ensure_ascii=False)[1:-1])

    def write(self, functions: list[dict[str, Any]]) -> str:
        calls = (self.head_of(each["name"]) + json.dumps(each["arguments"], ensure_ascii=False) for each in functions)
        return self.opener + self.start + self.separator.join(call + self.tail for call in calls) + self.end


_OBJECT = '{"name": "NAME", "arguments": '
BARE = CallSyntax("", "", _OBJECT, "}", "\n")
TAGGED = CallSyntax("<tool_call>", "<tool_call>", "\n" + _OBJECT, "}\n</tool_call>", "\n<tool_call>")
XML = TAGGED._replace(sign="<tool_call><function=")  # a grammar writes its parameters in XML where it can
PHI = CallSyntax("<|tool_call|>", "<|tool_call|>", _OBJECT, "}", ", ", "[", "]<|/tool_call|>")
SYNTAXES = (  # the more particular signs first
    XML,
    CallSyntax("<tool_call>[", "<tool_call>", _OBJECT, "}", ", ", "[", "]</tool_call>"),
    TAGGED,
    CallSyntax("[ARGS]", "[TOOL_CALLS]", "NAME[ARGS]", "", "[TOOL_CALLS]"),
    CallSyntax("[TOOL_CALLS]", "[TOOL_CALLS]", _OBJECT, "}", ", ", "[", "]"),
    CallSyntax("<|tool_call>", "<|tool_call>", "call:NAME", "<tool_call|>", "<|tool_call>"),
    CallSyntax(
        "<start_function_call>", "<start_function_call>", "call:NAME", "<end_function_call>", "<start_function_call>"
    ),
    PHI,
    CallSyntax('"parameters":', "<|python_tag|>", '{"name": "NAME", "parameters": ', "}", "\n"),
    BARE,
)

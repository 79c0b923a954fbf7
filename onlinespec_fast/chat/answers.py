"""What a request asks of its answer beyond sampling: the grammar and prediction for the engine, and how it is read."""

import warnings
from collections.abc import Collection
from typing import Any

from ..grammars import Grammar
from .answer_grammar import answer_grammar
from .answer_parser import AnswerParser, Expectation
from .bodies import Body, ChatBody
from .encoder import Encoder
from .reply import Reply
from .syntax import MARKERS, THINKING
from .validation import BodyError

_TAIL_TOKENS = 24  # of a prompt, enough to hold the thinking tags that its template ends it with


def _prompt_end(encoder: Encoder, prompt: list[int]) -> str:
    return encoder.tokenizer.decode(prompt[-_TAIL_TOKENS:], skip_special_tokens=False).rstrip()


def _expectation(encoder: Encoder, body: ChatBody, prompt: list[int]) -> Expectation:
    tools, tag, choice = body.callable_tools, encoder.template.thinking, body.tool_choice
    return Expectation(
        tools,
        encoder.template.syntax.opener if tools else "",
        open_thinking=tag if tag and _prompt_end(encoder, prompt).endswith(tag) else "",
        takes_many_calls=body.parallel_tool_calls and not choice.is_named,
        is_streamed=body.stream,
        calls_come_first=body.output_format is not None,
    )


def _forces_syntax(body: Body) -> bool:
    """Returns whether the grammar leaves no free text, so that a call is written as the grammar has it."""
    return body.output_format is not None or (isinstance(body, ChatBody) and body.tool_choice.mode == "required")


def needs_grammar(body: Body) -> bool:
    tools = body.callable_tools if isinstance(body, ChatBody) else []
    return _forces_syntax(body) or any(tool["function"].get("strict") for tool in tools)


def _grammar(encoder: Encoder, body: Body, prompt: list[int]) -> Grammar:
    """Returns the compiled grammar. A refusal names the parameter that is at fault."""
    for name in ("ignore_eos", "min_tokens", "continue_final_message"):
        if getattr(body, name, None):
            raise BodyError(
                name, "cannot go with structured output, a strict tool or a forced call", "unsupported_value"
            )
    grammar, template, parameter = None, encoder.template, "tools"
    try:
        if body.output_format is not None:
            parameter, given = body.output_format
            (grammar := given.make_grammar()).compile(encoder.tokenizer)
        if isinstance(body, ChatBody):
            expected, tag = _expectation(encoder, body, prompt), template.thinking
            parameter, is_required = "tools" if expected.tools else parameter, body.tool_choice.mode == "required"
            if not _forces_syntax(body) and template.needs_declared_parser:
                raise ValueError("strict needs tool_choice to demand a call, since no grammar knows this model's calls")
            may_think = tag if tag and not _prompt_end(encoder, prompt).endswith(THINKING[tag]) else ""
            grammar = answer_grammar(encoder.tokenizer, expected, template.syntax, is_required, grammar, may_think)
        assert grammar is not None
        grammar.compile(encoder.tokenizer)
    except ValueError as error:
        raise BodyError(parameter, str(error)) from None
    return grammar


def guidance(encoder: Encoder, body: Body, prompt: list[int]) -> dict[str, Any]:
    """Returns the engine's `grammar` and `prediction`, as far as the request has them. A grammar takes some time."""
    settings: dict[str, Any] = {"grammar": _grammar(encoder, body, prompt)} if needs_grammar(body) else {}
    return settings | ({} if body.prediction is None else {"prediction": encoder.prediction(body.prediction.content)})


def make_reply(encoder: Encoder, body: Body, prompt: list[int], ends: Collection[int], is_parsed: bool = True) -> Reply:
    """Returns the Reply for one answer, which the model's `ends` end. Unless it `is_parsed`, a chat is all text."""
    specials, is_chat = encoder.special_tokens, isinstance(body, ChatBody)
    is_continued = not isinstance(body, ChatBody) or body.continue_final_message
    markers: Collection[str] = ()
    if is_chat and is_parsed:
        markers = MARKERS if getattr(body, "callable_tools", None) else {*THINKING, *THINKING.values(), "<|channel>"}
    ends = () if body.ignore_eos else ends
    shown = {
        token: text
        for token, text in specials.items()
        if any(text in stop for stop in body.stop)
        or (token not in ends and (text in markers or not body.skip_special_tokens))
    }
    options: dict[str, Any] = {"stops": body.stop, "continues": prompt if is_continued else (), "shown": shown}
    options |= {"stop_tokens": set(body.stop_token_ids), "min_tokens": body.min_tokens}
    if not (isinstance(body, ChatBody) and is_parsed):
        return Reply(encoder.tokenizer, **options)
    expected = _expectation(encoder, body, prompt)
    if encoder.template.needs_declared_parser and not _forces_syntax(body):
        from .declared_reply import DeclaredReply  # it loads a part of transformers' own server

        return DeclaredReply(encoder.tokenizer, prompt, expected, **options)
    if expected.tools and encoder.template.has_unknown_calls and not _forces_syntax(body):
        warnings.warn("this model's own form of tool calls is unknown, so such a call comes as text", stacklevel=1)
    return Reply(encoder.tokenizer, parser=AnswerParser(expected), **options)

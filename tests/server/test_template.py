"""Conversations fitted to templates that could not take back their own models' calls."""

import json

import pytest
from asking import TIDE, user

from onlinespec_fast.chat.answers import make_reply
from onlinespec_fast.chat.bodies import ChatBody
from onlinespec_fast.chat.encoder import Encoder
from tiny import TOOL_TEMPLATE, byte_tokenizer

CALLS = [{"id": f"call_{port}", "function": {"name": "tide", "arguments": {"port": port}}} for port in "ab"]
RESULTS = [{"role": "tool", "tool_call_id": call["id"], "content": call["id"][-1].upper()} for call in CALLS]
BODY = {"messages": [*user("When?"), {"role": "assistant", "tool_calls": CALLS}, *RESULTS], "tools": [TIDE]}
WRITTEN = [json.dumps(call["function"]) for call in CALLS]
OFFER = "{% for tool in tools or [] %}{{ tool.function.name }}{% endfor %}"


def encoder_of(template):
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = template
    return Encoder(tokenizer, None)


def rendered(offer, after_content=""):
    encoder = encoder_of(
        f"{offer}{{% for message in messages %}}|{{{{ message.content }}}}{after_content}{{% endfor %}}"
    )
    return encoder.tokenizer.decode(ChatBody.read(BODY).encode(encoder, 1)[0][0])


def test_calls_go_into_the_text_if_the_template_has_no_place_for_them():
    assert rendered(OFFER) == "tide|When?|" + "\n".join(WRITTEN) + "|A|B"
    with pytest.raises(ValueError, match="no place for tools"):
        rendered("")


def test_tools_go_into_the_system_message_as_for_phi():
    tools, calls = json.dumps([TIDE["function"]]), ", ".join(WRITTEN)
    assert rendered("", "{{ message['tools'] }}") == f"|{tools}|When?|<|tool_call|>[{calls}]<|/tool_call|>|A|B"


def test_calls_get_a_turn_each_as_for_llama():
    one = "{% for call in message.tool_calls or [] %}{{ raise_exception('one') if loop.index > 1 }}"
    assert rendered(OFFER, one + "{{ call.function | tojson }}{% endfor %}") == "tide|When?|{}|A|{}|B".format(*WRITTEN)


def test_ids_are_shortened_as_for_mistral():
    calls = "{% for call in message.tool_calls or [] %}[TOOL_CALLS]{{ call.function.name }} {{ call.id }} {% endfor %}"
    *_, asked, first, second = rendered(OFFER, calls + "{{ message.tool_call_id }}").split("|")
    assert [len(each) for each in asked.split()[1::2]] == [9, 9]
    assert asked.split()[1::2] == [first[1:], second[1:]]


def test_an_unknown_form_of_calls_is_warned_of():
    with pytest.warns(UserWarning, match="comes as text"):
        make_reply(encoder_of(TOOL_TEMPLATE), ChatBody.read(BODY), [], [])


def test_a_declared_form_is_read_by_transformers():
    encoder = encoder_of(TOOL_TEMPLATE)
    fields = {"content": {"content": "text"}}
    fields["tool_calls"] = {"open": "[call", "close": "]!", "repeats": True, "content": "json"}
    fields["tool_calls"]["transform"] = {"type": "function", "function": "{content}"}
    encoder.tokenizer.response_template = {"defaults": {"role": "assistant"}, "start_anchor": "<a>", "fields": fields}
    reply = make_reply(encoder, ChatBody.read(BODY), encoder.tokenizer.encode("<a>"), [])
    pieces = [piece for token in encoder.tokenizer.encode(f"So[call{WRITTEN[0]}]!") for piece in reply.add(token)]
    *text, call, arguments = pieces + reply.end()
    assert ("".join(text), call.name, json.loads(arguments)) == ("So", "tide", {"port": "a"})

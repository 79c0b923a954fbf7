"""/v1/messages, through the real `anthropic` client."""

import json

import anthropic
import jsonschema
import pytest
from anthropic.types import Message
from asking import CALL, SEA, chat, user

from running_server import KEY

TOOL = {"name": "tide", "input_schema": {"type": "object"}}


@pytest.fixture
def own_client(client):
    with anthropic.Anthropic(base_url=f"http://127.0.0.1:{client.base_url.port}", api_key=KEY, max_retries=0) as own:
        yield own


@pytest.fixture(params=["whole", "streamed"])
def ask(request, own_client):
    def ask(messages, extra_body=None, **settings):
        settings = {"model": "tiny", "messages": messages, "max_tokens": 200} | settings
        settings["extra_body"] = {"temperature": 0} | (extra_body or {})
        if request.param == "whole":
            return Message.model_validate(own_client.messages.create(**settings).to_dict())
        with own_client.messages.stream(**settings) as events:
            return events.get_final_message()

    return ask


def test_the_text_is_the_chats(client, own_client, ask):
    (text, _, usage), message = chat(client), ask(user("Hello"), max_tokens=24)
    assert (message.content[0].text, message.stop_reason, message.usage.output_tokens) == (text, "max_tokens", 24)
    assert message.usage.input_tokens + message.usage.cache_read_input_tokens == usage.prompt_tokens
    assert own_client.messages.count_tokens(model="tiny", messages=user("Hello")).input_tokens == usage.prompt_tokens


def test_a_round_trip_with_tools(ask, says):
    shown = says(f"<think>Hm</think>Looking.\n{CALL}\n{CALL}")
    message = ask(user("When?"), tools=[TOOL], system="Be brief.")
    thought, text, *calls = message.content
    assert (thought.thinking, text.text, message.stop_reason) == ("Hm", "Looking.", "tool_use")
    assert [(call.name, call.input) for call in calls] == [("tide", {"port": "Brest"})] * 2
    results = [{"type": "tool_result", "tool_use_id": call.id, "content": "14:05"} for call in calls]
    turns = [*user("When?"), {"role": "assistant", "content": message.content}, *user(results)]
    ask(turns, tools=[TOOL], system=[{"type": "text", "text": "Be brief.", "cache_control": {"type": "ephemeral"}}])
    history = "<user>When?<assistant>Looking.[call tide Brest][call tide Brest]<tool>14:05<tool>14:05"
    assert shown[-1] == f"[offer tide]<system>Be brief.{history}<|im_start|>assistant"


def test_structured_output_and_a_forced_call(ask):
    (text,) = ask(user("So"), output_config={"format": {"type": "json_schema", "schema": SEA}}).content
    (call,) = ask(
        user("So"), tools=[TOOL | {"input_schema": SEA}], tool_choice={"type": "tool", "name": "tide"}
    ).content
    for each in (json.loads(text.text), call.input):
        jsonschema.validate(each, SEA)


def test_a_last_assistants_message_is_continued_up_to_a_stop(ask, says):
    shown = says(" Loire. Or")
    message = ask([*user("Which?"), {"role": "assistant", "content": "The"}], stop_sequences=["."])
    assert (message.content[0].text, message.stop_reason, message.stop_sequence) == (" Loire", "stop_sequence", ".")
    assert shown == ["<user>Which?<assistant>The"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"tools": [{"type": "bash_20250124", "name": "bash"}]}, "only 'custom'"),
        ({"messages": user([{"type": "image", "source": {}}])}, "'image' is not supported"),
        ({"messages": user("a" * 512)}, "prompt is too long"),
        ({"mcp_servers": [{}]}, "mcp_servers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_have_anthropics_shape(ask, change, cause):
    with pytest.raises(anthropic.BadRequestError, match=cause) as raised:
        ask(user("Hello"), extra_body=change)
    assert (raised.value.body["type"], raised.value.body["error"]["type"]) == ("error", "invalid_request_error")


def test_a_thread_is_never_continued_without_its_history(ask):
    assert ask(user("Hello"), extra_body={"thread": {"type": "create"}}, max_tokens=1).content
    with pytest.raises(anthropic.NotFoundError) as raised:
        ask(user("And?"), extra_body={"thread": {"type": "continue", "previous_message_id": "msg_1"}})
    assert raised.value.body["error"]["details"] == {"error_code": "thread_not_found"}


def test_the_key_is_needed(own_client):
    with pytest.raises(anthropic.AuthenticationError):
        own_client.with_options(api_key="guess").messages.create(model="tiny", messages=user("Hi"), max_tokens=1)

"""/v1/responses, through the real `openai` client."""

import json

import jsonschema
import openai
import pytest
from asking import CALL, SEA, TIDE, chat
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import TypeAdapter

TOOL = {"type": "function", "strict": False} | TIDE["function"]


@pytest.fixture(params=["whole", "streamed"])
def respond(request, client):
    """Returns a response that the client's types have validated, as they do not by themselves."""

    def respond(given="Hello", **settings):
        settings = {"model": "tiny", "input": given, "temperature": 0, "max_output_tokens": 200} | settings
        if request.param == "whole":
            return Response.model_validate(client.responses.create(**settings).to_dict())
        events = list(client.responses.create(**settings, stream=True))
        TypeAdapter(list[ResponseStreamEvent]).validate_python([event.to_dict() for event in events])
        assert [event.sequence_number for event in events] == list(range(len(events)))
        for index, item in enumerate(events[-1].response.output):
            deltas = [each.delta for each in events if each.type.endswith(".delta") and each.output_index == index]
            assert "".join(deltas) == (item.arguments if item.type == "function_call" else item.content[0].text)
        return events[-1].response

    return respond


def test_the_text_is_the_chats(client, respond):
    response, (text, _, usage) = respond(max_output_tokens=24), chat(client)
    assert (response.output_text, response.usage.total_tokens) == (text, usage.total_tokens)
    assert (response.status, response.incomplete_details.reason) == ("incomplete", "max_output_tokens")


def test_a_round_trip_with_tools(respond, says):
    shown = says(f"<think>Hm</think>Looking.\n{CALL}\n{CALL}")
    response = respond("When?", tools=[TOOL], instructions="Be brief.")
    thought, message, *calls = response.output
    assert (thought.content[0].text, message.content[0].text, response.status) == ("Hm", "Looking.", "completed")
    assert [(call.name, json.loads(call.arguments)) for call in calls] == [("tide", {"port": "Brest"})] * 2
    results = [{"type": "function_call_output", "call_id": call.call_id, "output": "14:05"} for call in calls]
    respond([{"role": "user", "content": "When?"}, *response.output, *results], tools=[TOOL], instructions="Be brief.")
    history = "<user>When?<assistant>Looking.[call tide Brest][call tide Brest]<tool>14:05<tool>14:05"
    assert shown[-1].startswith(f"[offer tide]<system>Be brief.{history}")


def test_structured_output_and_a_forced_call(respond):
    text = respond(text={"format": {"type": "json_schema", "name": "sea", "schema": SEA}}).output_text
    (call,) = respond(tools=[TOOL | {"parameters": SEA}], tool_choice={"type": "function", "name": "tide"}).output
    for each in (text, call.arguments):
        jsonschema.validate(json.loads(each), SEA)


def test_the_clients_stream_helper(client, says):
    says(f"Looking.{CALL}")
    with client.responses.stream(model="tiny", input="When?", tools=[TOOL]) as events:
        assert [item.type for item in events.get_final_response().output] == ["message", "function_call"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"previous_response_id": "resp_1"}, "responses are not stored"),
        ({"background": True}, "background"),
        ({"tools": [{"type": "web_search"}]}, "web_search"),
        ({"input": [{"type": "item_reference", "id": "a"}]}, "item_reference"),
        ({"input": [{"role": "user", "content": [{"type": "input_image"}]}]}, "input_text"),
        ({"input": "a" * 512}, "maximum context length"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(respond, change, cause):
    with pytest.raises(openai.BadRequestError, match=cause):
        respond(extra_body=change)

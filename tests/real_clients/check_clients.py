"""Real clients against a real model: a chat, a structured answer and a round trip through a tool.

`make test-clients` runs this in an environment of its own. Each client keeps its defaults, but for the address, a
temperature of 0 and a limit on tokens. Nothing is scripted: only the tool knows the temperature that an answer names.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

os.environ |= {"OPENAI_AGENTS_DISABLE_TRACING": "1", "LANGSMITH_TRACING": "false", "OTEL_SDK_DISABLED": "true"}
os.environ |= {"LITELLM_LOCAL_MODEL_COST_MAP": "True", "HF_HUB_DISABLE_TELEMETRY": "1", "NO_PROXY": "127.0.0.1"}

import agents
import anthropic
import instructor
import litellm
import openai
import pydantic_ai
import pytest
from langchain_core.exceptions import ContextOverflowError
from langchain_core.tools import tool as langchain_tool
from langchain_openai import ChatOpenAI
from pydantic import BaseModel

ROOT, NAME, CONTEXT = Path(__file__).parents[2], "smol", 2048
CHAT, FACTS = "What is the capital of France?", "Extract the person: Ada Lovelace died at the age of 36."
WEATHER, TOO_LONG = "What is the weather in Oslo?", "tide " * CONTEXT
GREEDY = {"temperature": 0, "max_tokens": 128}
looked_up = []


class Person(BaseModel):
    name: str
    age: int


class WeatherQuery(BaseModel):
    city: str


def get_weather(city: str) -> str:
    """Get the current weather in a city."""
    looked_up.append(city)
    return "It is 17 degrees and foggy."


ADA = Person(name="Ada Lovelace", age=36)
FUNCTION = openai.pydantic_function_tool(WeatherQuery, name="get_weather", description=get_weather.__doc__)


def _stay_on_loopback(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] not in ("127.0.0.1", b"127.0.0.1"):
        raise PermissionError(f"a client tried to reach {arguments[0]}")


sys.addaudithook(_stay_on_loopback)


@pytest.fixture(scope="module", autouse=True)
def server():
    command = [ROOT / ".venv/bin/onlinespec", "serve", "--model", os.environ["MODEL"], "--name", NAME, "--port", "0"]
    command += ["--max-context", str(CONTEXT), "--chat-template", os.environ["CHAT_TEMPLATE"]]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            printed = ""
            while not (address := re.search(r"(http://127\.0\.0\.1:\d+)/v1", printed)):
                printed += (line := process.stderr.readline())
                assert line, printed
            os.environ.update(OPENAI_BASE_URL=address[0], OPENAI_API_KEY="unused")
            os.environ.update(ANTHROPIC_BASE_URL=address[1], ANTHROPIC_API_KEY="unused")
            yield
        finally:
            process.kill()


@pytest.fixture(autouse=True)
def nothing_looked_up():
    looked_up.clear()


def user(text):
    return [{"role": "user", "content": text}]


def check_weather(answer):
    assert looked_up == ["Oslo"]
    assert "17" in answer


def round_trip(complete):
    """The usual loop around chat completions. `complete` takes the messages and returns the next."""
    message = complete(messages := user(WEATHER))
    (call,) = message.tool_calls
    result = get_weather(**json.loads(call.function.arguments))
    return complete([*messages, message, {"role": "tool", "tool_call_id": call.id, "content": result}]).content


def test_openai():
    completions, settings = openai.OpenAI().chat.completions, {"model": NAME} | GREEDY

    def streamed(messages):
        with completions.stream(messages=messages, tools=[FUNCTION], **settings) as events:
            return events.get_final_completion().choices[0].message

    assert "Paris" in completions.create(messages=user(CHAT), **settings).choices[0].message.content
    assert completions.parse(messages=user(FACTS), response_format=Person, **settings).choices[0].message.parsed == ADA
    check_weather(round_trip(streamed))


def test_openai_responses():
    responses, settings = openai.OpenAI().responses, {"model": NAME, "temperature": 0, "max_output_tokens": 128}
    assert "Paris" in responses.create(input=CHAT, **settings).output_text
    assert responses.parse(input=FACTS, text_format=Person, **settings).output_parsed == ADA
    with responses.stream(input=WEATHER, tools=[FUNCTION], **settings) as events:
        output = events.get_final_response().output
    result = get_weather(output[-1].parsed_arguments.city)
    items = [*user(WEATHER), *output, {"type": "function_call_output", "call_id": output[-1].call_id, "output": result}]
    check_weather(responses.parse(input=items, tools=[FUNCTION], **settings).output_text)


def test_anthropic():
    client, settings = anthropic.Anthropic(), {"model": NAME, "max_tokens": 128, "extra_body": {"temperature": 0}}
    with client.messages.stream(messages=user(CHAT), **settings) as events:
        assert "Paris" in events.get_final_text()
    assert client.messages.parse(messages=user(FACTS), output_format=Person, **settings).parsed_output == ADA
    tools = [anthropic.beta_tool(get_weather)]
    last = client.beta.messages.tool_runner(messages=user(WEATHER), tools=tools, **settings).until_done()
    check_weather(last.content[0].text)


def test_litellm():
    def complete(messages, **settings):
        return litellm.completion(f"openai/{NAME}", messages, **GREEDY, **settings).choices[0].message

    assert "Paris" in complete(user(CHAT)).content
    assert Person.model_validate_json(complete(user(FACTS), response_format=Person).content) == ADA
    check_weather(round_trip(lambda messages: complete(messages, tools=[FUNCTION])))
    with pytest.raises(litellm.ContextWindowExceededError):
        complete(user(TOO_LONG))


def test_langchain():
    model, tool = ChatOpenAI(model=NAME, **GREEDY), langchain_tool(get_weather)
    assert "Paris" in model.invoke(CHAT).content
    for method in ("json_schema", "function_calling"):
        assert model.with_structured_output(Person, method=method).invoke(FACTS) == ADA
    message = (with_tools := model.bind_tools([tool])).invoke(WEATHER)
    check_weather(with_tools.invoke([*user(WEATHER), message, *map(tool.invoke, message.tool_calls)]).content)
    with pytest.raises(ContextOverflowError):
        model.invoke(TOO_LONG)


@pytest.mark.parametrize("provider", ["openai", "openai-chat", "anthropic"])
def test_pydantic_ai(provider):
    def run(question, **options):
        return pydantic_ai.Agent(f"{provider}:{NAME}", model_settings=GREEDY, **options).run_sync(question).output

    assert "Paris" in run(CHAT)
    assert run(FACTS, output_type=Person) == ADA
    check_weather(run(WEATHER, tools=[get_weather]))


def test_openai_agents():
    def run(question, **options):
        agent = agents.Agent("Assistant", model=NAME, model_settings=agents.ModelSettings(**GREEDY), **options)
        return agents.Runner.run_sync(agent, question).final_output

    assert "Paris" in run(CHAT)
    assert run(FACTS, output_type=Person) == ADA
    check_weather(run(WEATHER, tools=[agents.function_tool(get_weather)]))


def test_instructor():
    """Its structured answers are forced calls, so the round trip uses one to fill in the tool's arguments."""

    def create(messages, kind):
        return instructor.from_openai(openai.OpenAI()).create(kind, messages, model=NAME, **GREEDY)

    assert "Paris" in create(user(CHAT), None).choices[0].message.content
    assert create(user(FACTS), Person).model_dump() == ADA.model_dump()
    arguments = create(user(WEATHER), WeatherQuery)
    message = arguments._raw_response.choices[0].message.to_dict()
    result = {"role": "tool", "tool_call_id": message["tool_calls"][0]["id"], "content": get_weather(arguments.city)}
    check_weather(create([*user(WEATHER), message, result], None).choices[0].message.content)

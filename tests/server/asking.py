"""What the tests of the server ask, and how."""

import http.client

from running_server import KEY

TIDE = {"type": "function", "function": {"name": "tide", "parameters": {"type": "object"}}}
CALL = '<tool_call>\n{"name": "tide", "arguments": {"port": "Brest"}}\n</tool_call>'
# It has few answers, so that even a random model ends soon.
SEA = {
    "type": "object",
    "properties": {"sea": {"enum": ["Baltic", "Adriatic"]}, "salty": {"type": "boolean"}},
    "required": ["sea", "salty"],
    "additionalProperties": False,
}


def user(text):
    return [{"role": "user", "content": text}]


def chat(client, text="Hello", **settings):
    """The message's text, the finish reason and the usage, the same whether streamed or not."""
    settings = {"model": "tiny", "messages": user(text), "temperature": 0, "max_tokens": 24} | settings
    if not settings.get("stream"):
        answer = client.chat.completions.create(**settings)
        return answer.choices[0].message.content, answer.choices[0].finish_reason, answer.usage
    *chunks, last = client.chat.completions.create(**settings, stream_options={"include_usage": True})
    assert [chunk.choices[0].delta.role for chunk in chunks] == ["assistant", *[None] * (len(chunks) - 1)]
    text = "".join(chunk.choices[0].delta.content or "" for chunk in chunks)
    return text, chunks[-1].choices[0].finish_reason, last.usage


def send(client, method, path, body=None, headers=None):
    """A connection with a request under way, for what the client would not send."""
    connection = http.client.HTTPConnection("127.0.0.1", client.base_url.port, timeout=120)
    usual = {"Authorization": f"Bearer {KEY}", "Content-Type": "application/json"}
    connection.request(method, path, body, usual | (headers or {}))
    return connection


def fetch(*arguments, **options):
    response = send(*arguments, **options).getresponse()
    return response.status, response.read().decode()

"""The server on a free loopback port, in a thread of the test's own process."""

import socket
import threading
import time
from contextlib import contextmanager

import openai
import uvicorn

from onlinespec_fast.server.app import make_app
from onlinespec_fast.server.limiter import RequestLimiter
from onlinespec_fast.server.service import Service

KEY, MAX_BODY = "sesame", 100_000


def wait_until(is_true):
    """The deadline only keeps a failing test from hanging."""
    deadline = time.monotonic() + 120
    while not is_true():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@contextmanager
def running_server(source, tokenizer, running=16, waiting=16, origins=()):
    """Yields a client, and the server's places."""
    places = RequestLimiter(running, waiting)
    app = make_app(Service("tiny", source, tokenizer, 512), places, KEY, MAX_BODY, origins)
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=5))
    with socket.create_server(("127.0.0.1", 0)) as listener, places.threads:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}/v1"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with openai.OpenAI(base_url=address, api_key=KEY, max_retries=0, timeout=120) as client:
                yield client, places
        finally:
            server.should_exit = True
            thread.join()

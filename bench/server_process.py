"""Runs an OpenAI-compatible server in a process of its own, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from itertools import chain
from urllib.request import urlopen

import openai
import psutil
from common import peak_resident

from onlinespec_fast.commands.prompts import read_prompts

STREAMS, START_SECONDS = ("gsm8k", "spider", "mbpp", "finance"), 900
OURS = [sys.executable, "-m", "onlinespec_fast.cli", "serve", "--model"]


def mixed_chats(folder):
    """Returns the chats of the four prompt files, taking one from each in turn."""
    files = [read_prompts(folder / f"{name}.jsonl") for name in STREAMS]
    return [prompt.messages for prompt in chain(*zip(*files, strict=False))]


class Server:
    def __init__(self, command, log, variables=None):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        command = [*map(str, command), "--host", "127.0.0.1", "--port", str(self.port)]
        with log.open("a") as output:
            streams = {"stdout": output, "stderr": output}
            self.process = subprocess.Popen(command, env=os.environ | (variables or {}), process_group=0, **streams)
        self._log = log

    def wait_until_ready(self):
        deadline = time.monotonic() + START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                return self.get("/health")
            except OSError:
                time.sleep(0.05)
        raise RuntimeError(f"the server did not start; see {self._log}")

    def get(self, path):
        with urlopen(f"http://127.0.0.1:{self.port}{path}", timeout=60) as response:
            return response.read().decode()

    def peak_resident(self):
        children = psutil.Process(self.process.pid).children(recursive=True)
        return sum(peak_resident(each.pid) for each in (self.process, *children))

    def client(self):
        return openai.AsyncOpenAI(base_url=f"http://127.0.0.1:{self.port}/v1", api_key="none", max_retries=0)

    def signal(self, number):
        os.killpg(self.process.pid, number)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if self.process.poll() is None:
            self.signal(signal.SIGKILL)
        self.process.wait()

"""Runs an OpenAI-compatible server in a process of its own, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from ctypes.util import find_library
from itertools import chain
from pathlib import Path
from urllib.request import urlopen

import openai
import psutil
import torch
from common import peak_resident
from prometheus_client.parser import text_string_to_metric_families

from onlinespec_fast.commands.prompts import read_prompts

START_SECONDS = 900
OURS = [sys.executable, "-m", "onlinespec_fast.cli", "serve", "--model"]
VLLM = ["-m", "vllm.entrypoints.openai.api_server"]


def read_chats(folder, stream):
    """Reads a stream's chats. A name such as "mbpp+finance" takes one from each file in turn."""
    files = [read_prompts(folder / f"{name}.jsonl") for name in stream.split("+")]
    return [prompt.messages for prompt in chain(*zip(*files, strict=False))]


def vllm_environment(python):
    """Keeps vLLM on this machine, and gives it the allocator and OpenMP runtime that it recommends, if installed."""
    libraries = [find_library("tcmalloc_minimal"), *Path(python).parents[1].glob("lib/libiomp5.so")]
    return {
        "VLLM_NO_USAGE_STATS": "1",
        "VLLM_HOST_IP": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
        "HF_HUB_OFFLINE": "1",
        "VLLM_CPU_KVCACHE_SPACE": "1",
        "VLLM_CPU_OMP_THREADS_BIND": f"0-{torch.get_num_threads() - 1}",
        "LD_PRELOAD": ":".join(str(library) for library in libraries if library),
    }


class Server:
    def __init__(self, command, log):
        variables = {"HF_HUB_DISABLE_TELEMETRY": "1"} | (vllm_environment(command[0]) if VLLM[1] in command else {})
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        command = [*map(str, command), "--host", "127.0.0.1", "--port", str(self.port)]
        with log.open("a") as output:
            streams = {"stdout": output, "stderr": output}
            self.process = subprocess.Popen(command, env=os.environ | variables, process_group=0, **streams)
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

    def metrics(self):
        """Returns the value of each Prometheus sample, by name."""
        families = text_string_to_metric_families(self.get("/metrics"))
        return {sample.name: sample.value for family in families for sample in family.samples}

    def peak_resident(self):
        children = psutil.Process(self.process.pid).children(recursive=True)
        return sum(peak_resident(each.pid) for each in (self.process, *children))

    def client(self):
        """Returns a client that connects anew for each request, since ik_llama.cpp drops some idle connections."""
        settings = {"api_key": "none", "max_retries": 0, "default_headers": {"Connection": "close"}}
        return openai.AsyncOpenAI(base_url=f"http://127.0.0.1:{self.port}/v1", **settings)

    def signal(self, number):
        os.killpg(self.process.pid, number)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if self.process.poll() is None:
            self.signal(signal.SIGKILL)
        self.process.wait()

"""Runs other engines, each in a process and an environment of its own."""

import json
import os
import signal
import subprocess
from ctypes.util import find_library
from pathlib import Path

import torch

from onlinespec_fast.core.stats import RequestStats

VLLM_ENVIRONMENT = {
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "HF_HUB_OFFLINE": "1",
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "VLLM_CPU_OMP_THREADS_BIND": f"0-{torch.get_num_threads() - 1}",
}
VLLM_NGRAMS = {"method": "ngram", "num_speculative_tokens": 5, "prompt_lookup_min": 2, "prompt_lookup_max": 4}


def vllm_environment(python):
    """Returns vLLM's variables, with the allocator and the OpenMP runtime that it recommends if they are installed."""
    libraries = [find_library("tcmalloc_minimal"), *Path(python).parents[1].glob("lib/libiomp5.so")]
    return VLLM_ENVIRONMENT | {"LD_PRELOAD": ":".join(str(library) for library in libraries if library)}


class Peer:
    """Another engine's process. It is warmed up outside any timing, and suspended between turns so it cannot spin."""

    def __init__(self, python, kind, log, variables=None, **settings):
        self._log, self.counters = log, {}
        command = [python, Path(__file__).with_name("peer_worker.py"), kind, json.dumps(settings)]
        environment = os.environ | (vllm_environment(python) if kind == "vllm" else variables or {})
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        with log.open("a") as errors:
            self._process = subprocess.Popen(command, env=environment, stderr=errors, process_group=0, **pipes)
        try:
            self.generate([[1, *range(100, 110)] * 4], 16)
        except BaseException:
            self.close()
            raise

    def generate(self, prompts, max_new_tokens):
        """Decodes greedily. Returns each prompt's new tokens, and the seconds that the peer measured."""
        os.killpg(self._process.pid, signal.SIGCONT)
        print(json.dumps({"prompts": prompts, "max_new_tokens": max_new_tokens}), file=self._process.stdin)
        if not (line := self._process.stdout.readline()):
            raise RuntimeError(f"the peer stopped; see {self._log}")
        os.killpg(self._process.pid, signal.SIGSTOP)
        reply = json.loads(line)
        self.counters = reply["counters"]
        return reply["tokens"], reply["seconds"]

    def complete(self, ids, max_new_tokens, do_sample=False):
        """Answers one prompt, as `Engine.complete` does."""
        assert not do_sample
        (new,), seconds = self.generate(ids.tolist(), max_new_tokens)
        return new, RequestStats(requests=1, tokens=len(new), rounds=len(new), decode_seconds=seconds)

    def close(self):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()

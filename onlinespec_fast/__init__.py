"""Speculative decoding whose drafter learns from the traffic it serves."""

import sys
from importlib import import_module

from .engine import Engine, accelerate
from .engine_core.listener import Cancelled
from .handle import RequestHandle
from .quantised import load_gguf, quantize

__all__ = ["Cancelled", "Engine", "RequestHandle", "accelerate", "load_gguf", "quantize"]

# Released import paths of modules that now live in a subpackage.
for _name, _home in {
    "models": "hf.loading",
    "profiling": "runtime.profiling",
    "prompts": "commands.prompts",
    "state": "storage.state",
    "stats": "core.stats",
}.items():
    globals()[_name] = sys.modules[f"{__name__}.{_name}"] = import_module(f"{__name__}.{_home}")

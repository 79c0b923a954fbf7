"""Speculative decoding whose drafter learns from the traffic it serves."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .engine import Engine, accelerate
    from .engine_core.listener import Cancelled
    from .grammars import Grammar, GrammarError
    from .handle import RequestHandle
    from .quantised import load_gguf, quantize

__all__ = ["Cancelled", "Engine", "Grammar", "GrammarError", "RequestHandle", "accelerate", "load_gguf", "quantize"]

# Nothing is imported until it is used, since torch and transformers take seconds. These say where each name lives.
_HOMES = {"Engine": "engine", "accelerate": "engine", "Cancelled": "engine_core.listener", "RequestHandle": "handle"}
_HOMES |= {"load_gguf": "quantised", "quantize": "quantised", "Grammar": "grammars", "GrammarError": "grammars"}
_MOVED = {
    "models": "hf.loading",
    "profiling": "runtime.profiling",
    "prompts": "commands.prompts",
    "state": "storage.state",
    "stats": "core.stats",
}


class _MovedModules(MetaPathFinder, Loader):
    """Keeps the released import paths of modules that now live in a subpackage."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.rpartition(".")
        return ModuleSpec(fullname, self) if package == __name__ and name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"{__name__}.{_MOVED[module.__name__.rpartition('.')[2]]}")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


sys.meta_path.insert(0, _MovedModules())

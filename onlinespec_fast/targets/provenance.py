"""Tells the code that came with the libraries from code that someone has put in its place.

Only the former is trusted. Other code could do anything, such as act on the prompt alone or from some length on, and
no check on a few tokens would show that.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import nn
from torch.overrides import _get_current_function_mode_stack
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

_LIBRARIES = {"torch", "transformers", "peft", "accelerate", "bitsandbytes", "torchao", "onlinespec_kernels"}
_LIBRARIES |= {"huggingface_hub", "kernels", "numpy"}  # on which those build
_LIBRARIES |= {"flash_attn", "flash_attn_interface"}  # which transformers loads for an `attn_implementation`
_PYTHON = {*sys.stdlib_module_names, "typing_extensions", "packaging"} - {"unittest"}  # which has the mocks
# Hooks that the libraries leave behind, and that change no value.
_HARMLESS_HOOKS = {"output_capturing_hook", "make_inputs_require_grads", "make_inputs_require_grad"}
# Modules whose wrappers around a `forward` leave its result alone, but for the precision.
_TRANSPARENT = ("torch._dynamo.", "torch.amp.autocast_mode", "accelerate.utils.operations")


def layers_of(value: Any) -> Iterator[Any]:
    """Yields a callable and all that it wraps, but not bindings and descriptors, which run no code of their own."""
    for _ in range(32):  # a mock has a `__wrapped__` at any depth
        if isinstance(value, (MethodType, staticmethod, classmethod)):
            value = value.__func__
        elif isinstance(value, (partial, property)):
            value = value.func if isinstance(value, partial) else value.fget
        elif callable(value):
            yield value
            value = None if isinstance(value, type) else getattr(value, "__wrapped__", None)
        else:
            return


def closure_of(function: Any) -> Iterator[Any]:
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # the cell is empty
            yield cell.cell_contents


def home_of(value: Any) -> str:
    """Returns the module in whose source a callable is written. Unlike `__module__`, `functools.wraps` leaves it."""
    if not isinstance(value, FunctionType):
        is_compiled = type(value).__module__.startswith("_cython")
        return str((value if isinstance(value, type) or is_compiled else type(value)).__module__)
    name, file = value.__globals__.get("__name__", ""), value.__code__.co_filename
    return name if file == value.__globals__.get("__file__") or file.startswith("<frozen") else file


def is_stock(value: Any) -> bool:
    """Returns whether a callable, and all that it wraps, comes from Python or from a trusted library."""
    packages = {home_of(layer).partition(".")[0] for layer in layers_of(value)}
    return all(package in _LIBRARIES or package in _PYTHON for package in packages)


def is_harmless_hook(hook: Any) -> bool:
    return isinstance(hook, FunctionType) and hook.__code__.co_name in _HARMLESS_HOOKS and is_stock(hook)


def _forward_layers(module: nn.Module, forward: Any) -> Iterator[Any]:
    """Yields what a `forward` set on the module itself runs in a call from `generate`, from the outside in."""
    if isinstance(forward, partial) and home_of(forward.func) == "accelerate.hooks":  # from a `device_map`
        hook = vars(module).get("_hf_hook")
        if home_of(hook) == "accelerate.hooks" and not getattr(hook, "offload", True):
            forward = vars(module)["_old_forward"]
    if isinstance(forward, partial) or getattr(forward, "__self__", module) is not module:
        return
    for layer in layers_of(forward):
        if home_of(layer) == "trl.trainer.utils" and layer.__code__.co_name == "_fused_forward":
            # TRL's trainers add a loss to it, and without labels it only calls what was there before.
            enclosed = dict(zip(layer.__code__.co_freevars, closure_of(layer), strict=False))
            yield from _forward_layers(module, enclosed.get("original_forward"))
            return
        yield layer


def runs_own_forward(module: nn.Module) -> bool:
    """Returns whether a `forward` that was set on the module itself computes what its class's does."""
    layers, own = list(_forward_layers(module, vars(module)["forward"])), list(layers_of(type(module).forward))
    return layers[-len(own) :] == own and all(home_of(each).startswith(_TRANSPARENT) for each in layers[: -len(own)])


def wrapped_autocast(model: nn.Module) -> torch.dtype | None:
    """Returns the dtype of the autocast with which a trainer has wrapped the model's `forward`, if one has."""
    for layer in _forward_layers(model, vars(model).get("forward")):
        for context in closure_of(layer):
            if isinstance(context, torch.autocast) and context._enabled:
                return context.fast_dtype
    return None


def foreign_mode() -> str | None:
    """Returns the name of an active torch mode that is not the libraries' own, if any. It sees every operation."""
    modes = *_get_current_function_mode_stack(), *_get_current_dispatch_mode_stack()
    return next((type(mode).__name__ for mode in modes if not is_stock(type(mode))), None)

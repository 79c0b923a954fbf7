"""Notices any change to what a model computes, other than new values written into its weights.

It checks in two steps. The first only asks whether every object is still the same one, which is quick enough for each
request. If one is not, a new Watch compares the objects' values, since much is reassigned without changing.
"""

from collections.abc import Iterable
from itertools import chain
from operator import is_
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module
from transformers import DynamicCache, LogitsProcessorList, PreTrainedConfig, StoppingCriteriaList
from transformers.cache_utils import DYNAMIC_LAYER_TYPE_MAPPING

from onlinespec_kernels.packed_tensor import stored

from ..core.tensors import count_writes
from .code_reach import Reach
from .provenance import is_harmless_hook, is_stock, runs_own_forward

# What `generate` runs after the point where we take over, besides each module's `forward`.
_DECODING = ("_sample", "_prefill", "prepare_inputs_for_generation", "_update_model_kwargs_for_generation")
_CACHING = ("update", "update_conv_state", "update_recurrent_state", "get_seq_length", "get_mask_sizes")
# Attributes that change in ordinary use, and have no effect on text.
_BOOKKEEPING = {"generate", "generation_config", "rope_deltas", "max_seq_len_cached", "_require_grads_hooks"}
_BOOKKEEPING |= {"gradient_checkpointing", "_gradient_checkpointing_func", "_output_capturing_hooks_installed"}
_HOOK_TABLES = ("_forward_pre_hooks", "_forward_hooks")
_TORCHS_OWN = set(vars(nn.Module()))
_VALUES = (bool, int, float, str, torch.dtype)


def _effect_of_training(module: nn.Module) -> str | None:
    rates = [value for key, value in list(vars(module).items()) if "drop" in key or "jitter" in key]
    if any(isinstance(rate, float) and rate for rate in rates) or (isinstance(module, nn.Dropout) and module.p):
        return "dropout or noise makes it random"
    return "gradient checkpointing drops the cache" if vars(module).get("gradient_checkpointing") else None


def _reach_of(model: nn.Module, strings: set[str]) -> Reach:
    reach = Reach(strings)
    roots = [
        ({type(module) for module in model.modules()}, ("__call__", "forward")),
        ({type(model)}, _DECODING),
        ({DynamicCache, *DYNAMIC_LAYER_TYPE_MAPPING.values()}, _CACHING),
        ({LogitsProcessorList, StoppingCriteriaList}, ("__call__",)),
    ]
    for kinds, methods in roots:
        for kind in kinds:
            reach.add_methods(kind, set(methods))
    return reach


class Watch:
    """A snapshot of a model's modules, settings, code and tensor addresses, against which changes are detected."""

    obstacle: str | None  # why nothing but the model's own `generate` can be trusted
    facts: Any  # equal for two watches if one runner serves both

    def __init__(self, model: nn.Module) -> None:
        modules = {name or "the model": module for name, module in model.named_modules()}
        self._model, self._modules = model, list(modules.values())
        self._containers: list[Iterable[Any]] = []  # live views of all that holds the model together
        self._strings, self._configs, self._reasons = set[str](), dict[int, Any](), list[str]()
        self._note_hooks("every module", torch_module._global_forward_pre_hooks, torch_module._global_forward_hooks)
        described = [self._describe(name, module) for name, module in modules.items()]

        # Tensors of other kinds are read only by their own modules, which find them wherever they are.
        tensors = [(name, stored(t)) for name, t in chain(model.named_parameters(), model.named_buffers())]
        plain = {name: t for name, t in tensors if type(t) in (Tensor, nn.Parameter) and t.layout == torch.strided}
        self._tensors = list(plain.values())
        # Tables of angles are computed from these once, so their values count too.
        self._frequencies = [each for name, each in plain.items() if name.endswith("inv_freq") and not each.is_meta]

        self._reach = reach = _reach_of(model, self._strings)
        self._places, self._functions = list(reach.places.values()), list(reach.functions)
        foreign = [*reach.foreign, *chain(*(self._foreign_in(name, module) for name, module in modules.items()))]
        self._reasons += [f"{place} is code that the engine does not recognise" for place in sorted(foreign)]
        self.obstacle = self._reasons[0] if self._reasons else None
        self._objects, self._memory = self._look_at_objects(), self._look_at_memory()
        code = {(key, id(namespace.get(name))) for key, (namespace, name) in reach.places.items()}
        self.facts = self.obstacle, described, self._memory, code, {id(each.__code__) for each in self._functions}

    def _note_hooks(self, name: str, *tables: dict[int, Any]) -> None:
        self._containers += [table.values() for table in tables]
        if not all(is_harmless_hook(hook) for table in tables for hook in list(table.values())):
            self._reasons.append(f"{name} has a hook, which would not be called as `generate` calls it")

    def _value(self, value: Any) -> Any:
        """Returns a comparable form: numbers, strings and their containers by value, a function by id, else None."""
        if isinstance(value, _VALUES):
            self._strings.update([value] if isinstance(value, str) else [])
            return value
        if isinstance(value, PreTrainedConfig):
            if id(value) not in self._configs:
                self._configs[id(value)] = None  # in case it refers to itself
                self._configs[id(value)] = self._value(vars(value))
            return self._configs[id(value)]
        if isinstance(value, dict):
            self._containers.append(value.values())
            return {key: self._value(each) for key, each in list(value.items())}
        if isinstance(value, list | tuple):
            self._containers.append(value)
            return [self._value(each) for each in value]
        return id(value) if callable(value) else None

    def _describe(self, name: str, module: nn.Module) -> Any:
        own = vars(module)
        self._containers += [table.values() for table in (own, module._modules, module._parameters, module._buffers)]
        self._note_hooks(name, *(own[table] for table in _HOOK_TABLES))
        keys = own.keys() - _TORCHS_OWN - _BOOKKEEPING
        values = {key: value for key in keys if (value := self._value(own.get(key))) is not None}
        if module.training and (effect := _effect_of_training(module)):
            self._reasons.append(f"{name} is in training mode, where {effect}; call `model.eval()`")
        return (
            id(module),
            type(module),
            list(map(id, chain(module._modules.values(), module._parameters.values()))),
            values,
        )

    def _foreign_in(self, name: str, module: nn.Module) -> list[str]:
        own = vars(module)
        called = (own.keys() & self._reach.attributes[type(module)]) - {"forward"}
        foreign = [key for key in called if not is_stock(own[key])]
        foreign += ["forward"] if "forward" in own and not runs_own_forward(module) else []
        tensors = {**module._parameters, **module._buffers}
        foreign += [key for key, each in tensors.items() if type(each) is not nn.Parameter and not is_stock(type(each))]
        return [f"the {key} of {name}" for key in foreign]

    def _look_at_objects(self) -> list[Any]:
        objects = list(chain.from_iterable(self._containers))
        objects += [namespace.get(name) for namespace, name in self._places]
        objects += [function.__code__ for function in self._functions]
        return objects + list(map(type, self._modules))

    def _look_at_memory(self) -> Any:
        def place(tensor: Tensor) -> Any:
            return tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()

        return list(map(place, self._tensors)), [each.tolist() for each in self._frequencies]

    def is_untouched(self) -> bool:
        objects = self._look_at_objects()
        is_same = len(objects) == len(self._objects) and all(map(is_, objects, self._objects))
        return is_same and self._look_at_memory() == self._memory

    def renewed(self) -> "Watch":
        """Returns a Watch of the model as it is now, which is this one if nothing has been touched."""
        return self if self.is_untouched() else Watch(self._model)

    def writes(self) -> int:
        return count_writes(self._tensors)

    def has_changed(self, writes: int) -> bool:
        """Returns whether the model has changed since this Watch, or its weights since `writes` was counted."""
        return self.writes() != writes or self.renewed().facts != self.facts

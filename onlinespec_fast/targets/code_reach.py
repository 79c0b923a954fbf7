"""Finds the functions that a model's `generate` can come to call, by following the names in their code."""

from collections.abc import Collection, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import torch
from torch import nn
from transformers.utils.generic import GeneralInterface

from .provenance import closure_of, home_of, is_stock, layers_of

# Names are followed through these packages. Of any other function, only its origin is checked.
_FOLLOWED = ("transformers.", "peft.tuners.", "torch.nn.modules.", "torch.nn.functional", "bitsandbytes.nn.")
_NOT_FOLLOWED = ("transformers.utils.", "transformers.configuration_utils", "transformers.integrations.hub_kernels")
_OPERATORS = {"__add__", "__sub__", "__mul__", "__truediv__", "__matmul__", "__neg__", "__pow__", "__getitem__"}


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


class Reach:
    """The functions that some methods can reach, and the *places* through which they do.

    A place is a name in a namespace: a module's globals, a class's attributes, or a registry. A name counts wherever it
    could be meant, so this finds somewhat more than can really run.
    """

    def __init__(self, settings: Collection[str]) -> None:
        """Starts from a tensor's operators. `settings` are the model's strings, which may be keys of a registry."""
        self.places: dict[tuple[int, str], tuple[Mapping[str, Any], str]] = {}
        self.functions: set[FunctionType] = set()
        self.attributes: dict[type, set[str]] = {}  # the names that may be looked up on a class's instances
        self.foreign: list[str] = []  # the places whose code is not the libraries' own
        self._settings, self._followed = settings, set[tuple[FunctionType, type | None]]()
        self.add_methods(torch.Tensor, _OPERATORS)

    def add_methods(self, owner: type, names: set[str]) -> None:
        new = names - self.attributes.setdefault(owner, set())
        self.attributes[owner] |= new
        for name in set().union(*(vars(base).keys() & new for base in owner.__mro__)):
            for base in owner.__mro__[:-1]:  # also those that lack it now, for they may be given it
                self._add(vars(base), name, base, owner)

    def _add(self, namespace: Mapping[str, Any], name: str, holder: Any, owner: type | None = None) -> None:
        value = namespace.get(name)
        if (id(holder), name) not in self.places:
            self.places[id(holder), name] = namespace, name
            if value is not None and not is_stock(value):
                title = holder.__name__ if isinstance(holder, type) else namespace.get("__name__")
                self.foreign.append(f"{title}.{name}" if title else f"the function registered as {name!r}")
        if value is not None:
            self._enter(value, owner)

    def _enter(self, value: Any, owner: type | None) -> None:
        for layer in layers_of(value):
            if isinstance(layer, nn.Module):  # the `kernels` package turns functions into modules
                self.add_methods(type(layer), {"forward"})
            elif isinstance(layer, FunctionType) and (layer, owner) not in self._followed:
                self._followed.add((layer, owner))
                self.functions.add(layer)
                if home_of(layer).startswith(_FOLLOWED) and not home_of(layer).startswith(_NOT_FOLLOWED):
                    self._follow(layer, owner)
                for enclosed in closure_of(layer):  # not every decorator says what it wraps
                    self._enter(enclosed if isinstance(enclosed, FunctionType) else None, owner)

    def _follow(self, function: FunctionType, owner: type | None) -> None:
        names = set(_names_in(function.__code__))
        namespaces, classes = [function.__globals__], [torch.Tensor, *filter(None, [owner])]
        for namespace in namespaces:  # it grows: `nn.functional.silu` leads through two modules
            for name in namespace.keys() & names:
                value = namespace[name]
                if isinstance(value, ModuleType):
                    if not any(vars(value) is known for known in namespaces):
                        namespaces.append(vars(value))
                elif isinstance(value, dict | GeneralInterface):
                    self._add_registry(value)
                elif callable(value):
                    self._add(namespace, name, namespace)
                    classes += [value] * (isinstance(value, type) and home_of(value).startswith("transformers."))
        for kind in classes:
            self.add_methods(kind, names)

    def _add_registry(self, registry: Any) -> None:
        tables = [registry] if isinstance(registry, dict) else [registry._local_mapping, registry._global_mapping]
        for key in self._settings:
            if any(callable(table.get(key)) for table in tables):
                for table in tables:
                    self._add(table, key, table)

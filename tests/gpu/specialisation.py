"""Tells which launches Triton would compile apart."""

from functools import partial

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature


def target_of(name):
    return (
        GPUTarget("hip", name, 64) if name.startswith("gfx") else GPUTarget("cuda", int(name.removeprefix("sm_")), 32)
    )


def _compile(kernel, backend, *launch):
    options, *description = kernel._pack_args(backend, *launch)
    return triton.compile(ASTSource(kernel, *description), target=backend.target, options=vars(options))


def variants(launches, target):
    """Specialises launches as Triton would. Yields each new variant's name, its settings and what compiles it."""
    backend, binders, seen = make_backend(target), {}, set()
    for launched, arguments, meta in launches:
        if launched not in binders:
            kernel = launched if isinstance(launched, JITFunction) else JITFunction(launched.fn, **launched.kwargs)
            binders[launched] = kernel, create_function_from_signature(kernel.signature, kernel.params, backend)
        kernel, bind = binders[launched]
        meta = {name: value for name, value in meta.items() if (name, target.backend) != ("maxnreg", "hip")}
        bound, specialisation, options = bind(*arguments, **meta)
        if (key := (launched, str(specialisation), str(options))) not in seen:
            seen.add(key)
            yield kernel.fn.__name__, meta, partial(_compile, kernel, backend, meta, bound, specialisation, options)

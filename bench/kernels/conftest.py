"""Each benchmark times one operation in several forms; the summary gives ours against each of the others."""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import pytest
import torch

from onlinespec_fast.runtime.graphs import make_graphs


class Shapes(NamedTuple):
    hidden: int
    inner: int
    heads: int
    kv_heads: int
    head_size: int
    layers: int
    vocabulary: int
    context: int


MODELS = {
    "smollm2-135m": Shapes(576, 1536, 9, 3, 64, 30, 49152, 256),
    "llama-3-8b": Shapes(4096, 14336, 32, 8, 128, 32, 128256, 1024),
}
NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
GPU_CALLS = 32
best_times = defaultdict(dict)


@pytest.fixture(params=MODELS)
def shapes(request):
    return MODELS[request.param]


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=[pytest.mark.cuda, NEEDS_GPU])])
def device(request):
    torch.manual_seed(0)
    with torch.device(request.param):
        yield request.param


def many_calls(function, graphs):
    """Returns what replays a graph of many calls, and whether there is one: a form that reads to the host has none.

    On a GPU, one eager call of a short kernel would time Python and the synchronisation.
    """

    def calls():
        for _ in range(GPU_CALLS):
            function()

    replay = partial(graphs.run, "calls", calls)
    while graphs.captures and not len(graphs):  # a failed capture is tried again
        replay()
    return replay, len(graphs) > 0


@pytest.fixture
def measure(benchmark, request, device):
    """Times a function, filed under the test's parameters other than `form`."""
    parameters = dict(request.node.callspec.params)
    form = parameters.pop("form")
    benchmark.group = " ".join([request.node.originalname.removeprefix("test_"), *map(str, parameters.values())])

    def run(function):
        function()  # compiles, and touches the memory
        name, calls = form, 1
        if device == "cuda":
            function, is_captured = many_calls(function, make_graphs(torch.device(device), True))
            name, calls = form if is_captured else f"{form} (eager)", GPU_CALLS
            benchmark.extra_info.update(calls=calls, is_captured=is_captured)
        with torch._C.DisableTorchFunction():  # the default device is a mode that taxes every tensor attribute
            benchmark(function if device == "cpu" else lambda: (function(), torch.cuda.synchronize()))
        if benchmark.stats is not None:
            best_times[benchmark.group][name] = benchmark.stats.stats.min / calls

    return run


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter):
    """Prints the best times, because on a shared machine the median mostly measures the neighbours."""
    terminalreporter.section("best times")
    terminalreporter.line("| Benchmark | Ours, ms | Times faster than each other form |\n|---|---|---|")
    for group, times in best_times.items():
        others = sorted((time, form) for form, time in times.items() if not form.startswith("ours"))
        for name, ours in times.items():
            if name.startswith("ours"):
                ratios = ", ".join(f"{form} {time / ours:.2f}" for time, form in others)
                terminalreporter.line(f"| {group}{name.removeprefix('ours')} | {ours * 1e3:.3f} | {ratios} |")

import os

import pytest
import torch

# Triton reads this when it is first imported.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the processes that tests start; see `threads` below
os.environ.setdefault("RAY_worker_niceness", "0")  # else the other tests starve them
os.environ.setdefault("HF_HUB_OFFLINE", "1")
os.environ.setdefault("RAY_SERVE_PROXY_READY_CHECK_TIMEOUT_S", "120")  # on a busy machine it starts slowly

from onlinespec_fast.settings import Settings
from onlinespec_kernels import use_backend
from onlinespec_kernels.backend import instruction_sets

torch.set_num_threads(1)  # also for fixtures that outlive a test

TRITON = (
    pytest.param("triton", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="the cuda variant covers it")),
    pytest.param("cuda", marks=pytest.mark.cuda),
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name != "test_compile.py")  # the longest first, so that none runs on alone
    for item in items:
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a CUDA device"))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def threads(request):
    """Tests run side by side, where a team of threads mostly waits. Kernels get one, since they divide their work."""
    if request.path.parent.name == "kernels" or "bfloat16" in request.node.name:
        torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture(params=["reference", *(f"native-{name}" for name in instruction_sets()), *TRITON])
def backend(request):
    """Runs the test on each back end, with new tensors on that back end's device."""
    name, _, instruction_set = request.param.partition("-")
    with (
        use_backend("triton" if name == "cuda" else name, instruction_set or None),
        torch.device("cuda" if name == "cuda" else "cpu"),
    ):
        yield name


@pytest.fixture(params=[torch.float32, torch.float16, torch.bfloat16], ids=["fp32", "fp16", "bf16"])
def dtype(request):
    return request.param


@pytest.fixture(autouse=True)
def steady_trees(request, monkeypatch):
    """Trees of 16 nodes unless a test asks for another size, so that no count of rounds depends on the clock."""
    if not request.node.get_closest_marker("controlled"):
        monkeypatch.setattr("onlinespec_fast.engine.Settings", lambda nodes, *rest: Settings(nodes or 16, *rest))

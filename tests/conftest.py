import gc
import os
from dataclasses import replace

import pytest
import torch

# Triton reads this when it is first imported.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the processes that tests start; see `threads` below
os.environ.setdefault("RAY_worker_niceness", "0")  # else the other tests starve them
os.environ.setdefault("HF_HUB_OFFLINE", "1")
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
os.environ.setdefault("RAY_SERVE_PROXY_READY_CHECK_TIMEOUT_S", "120")  # on a busy machine it starts slowly

from huggingface_hub import constants

from backends import INSTRUCTION_SETS, TRITON
from mock_hub import running_hub
from onlinespec_kernels import use_backend
from onlinespec_kernels._triton import INTERPRETED

torch.set_num_threads(1)  # also for fixtures that outlive a test


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a CUDA device"))


def pytest_collection_finish():
    gc.freeze()  # else every full collection would walk all of torch and transformers


@pytest.fixture(autouse=True, scope="session")
def quick_interpreter():
    """Spares Triton's interpreter three kinds of work that have no effect.

    It patches its language anew for each device function, though the patches last until the launch ends. It computes
    overflow checks whose results only its debug mode reads. And it builds a table for each dtype that it looks up.
    """
    if not INTERPRETED:
        yield
        return
    from triton.runtime import interpreter
    from triton.runtime.interpreter import InterpretedFunction, interpreter_builder

    run, call, patched = InterpretedFunction.run, InterpretedFunction.__call__, set()

    look_up, dtypes = interpreter._get_np_dtype, {}

    def numpy_dtype(dtype):
        if dtype.name not in dtypes:
            dtypes[dtype.name] = look_up(dtype)
        return dtypes[dtype.name]

    def launch(kernel, *arguments, **options):
        patched.clear()
        return run(kernel, *arguments, **options)

    def device_call(function, *arguments, **options):
        if function.fn.__module__ in patched:
            return function.rewrite()(*arguments, **options)
        patched.add(function.fn.__module__)
        return call(function, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(interpreter, "_get_np_dtype", numpy_dtype)
        patch.setattr(InterpretedFunction, "run", launch)
        patch.setattr(InterpretedFunction, "__call__", device_call)
        patch.setattr(interpreter_builder, "options", replace(interpreter_builder.options, sanitize_overflow=False))
        yield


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


@pytest.fixture(params=["reference", *(f"native-{name}" for name in INSTRUCTION_SETS), *TRITON])
def backend(request):
    """Runs the test on each back end, with new tensors on that back end's device."""
    name, _, instruction_set = request.param.partition("-")
    with (
        use_backend("triton" if name == "cuda" else name, instruction_set or None),
        torch.device("cuda" if name == "cuda" else "cpu"),
    ):
        yield name


@pytest.fixture(params=INSTRUCTION_SETS)
def instruction_set(request):
    with use_backend("native", request.param):
        yield request.param


@pytest.fixture(params=[torch.float32, torch.float16, torch.bfloat16], ids=["fp32", "fp16", "bf16"])
def dtype(request):
    return request.param


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """An empty hub on loopback, and an empty cache for it."""
    with running_hub() as hub:
        monkeypatch.setattr(constants, "ENDPOINT", hub.address)
        monkeypatch.setattr(
            constants, "HUGGINGFACE_CO_URL_TEMPLATE", hub.address + "/{repo_id}/resolve/{revision}/{filename}"
        )
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.chdir(tmp_path)
        yield hub

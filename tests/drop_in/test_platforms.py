"""What differs on a Mac and on Windows, as far as Linux can show it."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from onlinespec_fast import accelerate, targets
from onlinespec_fast.runtime.devices import usable_device
from tiny import prompt, tiny_model

_TESTS = Path(__file__).parents[1]
# The libraries load first, since they would not survive the pretence.
_WITHOUT_LINUX = """
import mmap, os, sys
sys.modules["triton"] = None
import psutil, torch, transformers.models.llama.modeling_llama

def runtimes():
    maps = psutil.Process().memory_maps() if hasattr(psutil.Process, "memory_maps") else []
    return {each.path for each in maps if "omp" in os.path.basename(each.path)}

before = runtimes()
sys.platform = "darwin"
os.environ |= {"ONLINESPEC_OWN_THREADS": "1", "ONLINESPEC_HUGE_PAGES": "0"}
for name in ("MADV_HUGEPAGE", "MADV_NOHUGEPAGE", "MADV_DONTNEED", "RLIMIT_AS"):
    vars(mmap).pop(name, None), vars(psutil).pop(name, None)

from onlinespec_fast import Engine, Grammar, load_gguf, quantize
from onlinespec_fast.runtime.memory import Reservation
from onlinespec_kernels import linear
from onlinespec_kernels.backend import THREAD_RUNTIME
from tiny import prompt, tiny_model

torch.set_num_threads(3)
model = tiny_model()
engine, expected = Engine(model, nodes=8), model.generate(prompt(), max_new_tokens=40)
for _ in range(2):
    assert torch.equal(engine.generate(prompt(), max_new_tokens=40), expected)
assert engine.stats.tokens > engine.stats.rounds
assert (THREAD_RUNTIME, runtimes()) == ("own", before)
assert not {"matplotlib", "prometheus_client", "fastapi", "ray", "onlinespec_fast.commands"} & set(sys.modules)

memory = Reservation((4, mmap.PAGESIZE), torch.uint8, torch.device("cpu"), is_sparse=True)
memory.tensor.fill_(1), memory.discard(1), memory.shrink(3)
assert memory.tensor[::2].all()

x = torch.ones(8, 8)
assert linear(x, x)[0, 0] == 8
if (child := os.fork()) == 0:
    os._exit(int(linear(x, x)[0, 0]))
assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 8
"""


def test_the_library_needs_no_linux_no_triton_no_openmp_and_nothing_of_the_commands():
    result = subprocess.run([sys.executable, "-c", _WITHOUT_LINUX], cwd=_TESTS, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_commands_choose_the_cpu_on_a_mac(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert usable_device(None) == torch.device("cpu")


def test_a_model_on_mps_decodes_plainly_and_says_what_to_do(monkeypatch):
    model = tiny_model()
    expected = model.generate(prompt(), max_new_tokens=8)
    check = targets._check_model

    def check_on_mps(*arguments):  # only a Mac can hold such tensors
        with monkeypatch.context() as patch:
            patch.setattr(type(model), "device", torch.device("mps"))
            check(*arguments)

    monkeypatch.setattr(targets, "_check_model", check_on_mps)
    engine = accelerate(model)
    with pytest.warns(UserWarning, match=r"without speculation.*mps.*model\.to\(\"cpu\"\)"):
        assert torch.equal(model.generate(prompt(), max_new_tokens=8), expected)
    engine.close()


def test_building_on_windows_fails_at_once_with_advice(monkeypatch):
    pytest.importorskip("pybind11.setup_helpers")
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(SystemExit, match="WSL"):
        runpy.run_path(str(_TESTS.parent / "setup.py"))

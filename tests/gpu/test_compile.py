import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import onlinespec_kernels

SHARED_KB = {"sm_75": 64, "sm_80": 163, "sm_89": 99, "sm_90": 227, "sm_120": 99, "gfx942": 64}
MOST_SPILLED = {"sm_75": 1536, "gfx942": 64}  # bytes a thread, in attention with wide heads
PRODUCTS = ("_attention_kernel", "_packed_linear_kernel", "_grouped_linear_kernel", "_products_kernel")
RECENT = ("sm_80", "sm_89", "sm_90", "sm_120")  # these get the same launches, and so can share the variants out
CASES = [("bfloat16", RECENT), ("float16", ("sm_75",)), ("bfloat16", ("gfx942",))]
IS_ALL = bool(os.environ.get("ONLINESPEC_COMPILE_ALL"))


@pytest.mark.parametrize(
    ("dtype", "gpus"),
    CASES + [("float16", RECENT), ("bfloat16", ("sm_75",)), ("float16", ("gfx942",))] * IS_ALL,
    ids=str,
)
def test_every_launch_compiles_within_shared_memory_and_without_spills(dtype, gpus):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, Path(__file__).with_name("compile_kernels.py"), dtype, "1" if IS_ALL else "16", *gpus]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-4000:]
    rows = [json.loads(line) for line in result.stdout.splitlines()]

    sources = "".join(path.read_text() for path in Path(onlinespec_kernels.__file__).parent.glob("*.py"))
    kernels = set(re.findall(r"^def (_\w+_kernel)\(", sources, re.MULTILINE))
    kernels -= {"_products_kernel"} if gpus == ("sm_75",) else set()  # there torch's products always serve
    assert {(row["kernel"], row["gpu"]) for row in rows} == {(name, gpu) for name in kernels for gpu in gpus}
    assert [row for row in rows if row["shared"] > 1024 * SHARED_KB[row["gpu"]]] == []
    assert [row for row in rows if row["spills"] > MOST_SPILLED.get(row["gpu"], 0)] == []
    assert [row for row in rows if row["spills"] > 512 and row["settings"].get("HEAD_SIZE", 0) < 256] == []
    assert {row["tensor_cores"] for row in rows if row["kernel"] in PRODUCTS} == {gpus != ("sm_75",)}

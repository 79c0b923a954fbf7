import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import onlinespec_kernels

SHARED_MEMORY = {80: 163 * 1024, 89: 99 * 1024, 90: 227 * 1024}


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_every_launch_compiles_within_shared_memory_and_without_spills(dtype):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    gpus = (80, 89, 90) if dtype == "bfloat16" else (89, 90, 80)  # so that a variant meets another with each dtype
    command = [sys.executable, Path(__file__).with_name("compile_kernels.py"), dtype, *map(str, gpus)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-4000:]
    rows = [json.loads(line) for line in result.stdout.splitlines()]

    sources = "".join(path.read_text() for path in Path(onlinespec_kernels.__file__).parent.glob("*.py"))
    kernels = set(re.findall(r"^def (_\w+_kernel)\(", sources, re.MULTILINE))
    assert {(row["kernel"], row["sm"]) for row in rows} == {(name, sm) for name in kernels for sm in SHARED_MEMORY}
    assert [row for row in rows if row["shared"] > SHARED_MEMORY[row["sm"]] or row["stack"] or row["local"]] == []
    assert all(
        row["tensor_cores"]
        for row in rows
        if row["kernel"] in ("_attention_kernel", "_packed_linear_kernel", "_grouped_linear_kernel")
    )

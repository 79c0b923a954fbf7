"""Counts the instructions of the packed product on ARM, beside those of llama.cpp's repacked kernels, under qemu.

A count is only a guide to speed: it knows nothing of memory, or of how many instructions a core takes at once.
"""

import argparse
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from onlinespec_kernels.packing import FORMATS

INPUTS, OUTPUTS, BLOCK = 2048, 32, 32 * 16
# For each type, the outputs that llama.cpp interleaves, and the type to which it rounds the inputs.
PEER_FORMS = {"Q4_0": (4, "q8_0"), "Q8_0": (4, "q8_0"), "Q4_K": (8, "q8_K"), "Q6_K": (8, "q8_K")}
PEER_DEPTHS = {"dotprod": 4, "i8mm": 8}  # the inputs that it interleaves
ROWS = (1, 4, 16)


def executed(command: list[str]) -> int:
    """Returns how many instructions a program runs. qemu lists each basic block once, and then logs its every run."""
    emulator = "qemu-aarch64 -L /usr/aarch64-linux-gnu -cpu max,sve=off -d in_asm,exec,nochain".split()  # noqa: SIM905
    log = subprocess.run([*emulator, *command], capture_output=True, check=True).stderr
    sizes, listed, total = {}, 0, 0
    for line in log.splitlines():
        if line.startswith(b"0x"):
            listed += 1
        elif line.startswith(b"Trace"):
            block = line.split()[2]
            sizes[block], listed = listed or sizes[block], 0
            total += sizes[block]
    return total


def per_block(program: Path, rows: int, *which: str) -> float:
    """Returns the instructions per row, for 32 inputs of 16 outputs. The difference leaves out rounding the inputs."""
    commands = [[str(program), str(rows), str(outputs), str(INPUTS), *which] for outputs in (OUTPUTS, 2 * OUTPUTS)]
    with ThreadPoolExecutor() as pool:
        fewer, more = pool.map(executed, commands)
    return (more - fewer) * BLOCK / (rows * OUTPUTS * INPUTS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path, help="arm_product.cpp, built for aarch64")
    parser.add_argument("library", type=Path, help="llama.cpp's libggml-cpu.so, built for aarch64 with i8mm")
    arguments = parser.parse_args()
    print(f"| Type | Instruction set | {' | '.join(f'Rows: {rows}' for rows in ROWS)} |\n{'|---' * (2 + len(ROWS))}|")
    for format, (width, inputs) in PEER_FORMS.items():
        for name, depth in PEER_DEPTHS.items():
            cells = []
            for rows in ROWS:
                kernel = f"ggml_{'gemv' if rows == 1 else 'gemm'}_q{format[1:]}_{width}x{depth}_{inputs}"
                ours = per_block(arguments.program, rows, name, str(list(FORMATS).index(format)))
                theirs = per_block(arguments.program, rows, str(arguments.library.resolve()), kernel)
                cells.append(f"{ours:.0f} / {theirs:.0f}")
            print(f"| {format} | `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

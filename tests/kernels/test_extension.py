"""The extension called directly, without the Python checks in front of it."""

import os
import platform
import random
from pathlib import Path

import numpy as np
import pytest

from backends import INSTRUCTION_SETS
from onlinespec_kernels import _native

INDICES = [-(2**63), -1, 0, 0, 0, 1, 1, 2, 3, 5, 63, 64, 2**31, 2**62, 2**63 - 1]
VALUES = [0.0, 0.5, 1.0, 1.0, -1.0, 1e38, np.inf, -np.inf, np.nan]
# A string is an array: its dtype (f: the drawn float type, s: float32, h: bfloat16, i: int64, u: uint8), then its
# dimensions.
SIGNATURES = {
    "linear": ["fab", "fcb", "fc?", "fac"],
    "packed_linear": ["faK", "ib?", "u1P", 2, "fc?", "fac"],
    "pack": ["ucG", 2, "u1P"],
    "unpack_rows": ["u1P", 2, 9, "ib?", "ia", "faK"],
    "rms_norm": ["fab", "fab?", "fb?", "fab", 1e-5, 1.0],
    "swiglu": ["fab", "fab", "fab", 1],
    "scale_add": ["fab", "sab?", "h1?", "sab", 0.5, 2.0],
    "add_low_rank": ["fab", "sac", "scb", "sec", 0.5, "fae"],
    "tree_conv": ["fabd", "fD", "fd?", "fc2d", "ia", "iab?", "fabd", True],
    "commit_history": ["fabd", "fced", "ia", "iab?", "ia?"],
    "gated_delta": "fabcd fabcd fabce fabc fabc sc fc s2cde ia iab? iab? ia? fabce?".split(),  # noqa: SIM905
    "rope_and_cache": ["fabcD", "fabcD", "fabcD", "sed", "sed", "faceD", "faceD", "ia", "iab?", "iab?"],
    "tree_attention": ["fabcd", "faced", "faced", "ia", "iab?", "fabcd", 0.5, 3, "iab?", "sc?"],
    "route": ["fab", "sb?", "fb?", "ia1?", "iac", "sac", False, True, 0.0, 1.0],
    "permute": ["fab", "ia1", "fab", "ia1", "ic"],
    "grouped_linear": ["fac", "iN", "fbec", -1, False, "fbe?", "fae"],
    "grouped_linear transposed": ["fac", "iN", "fbce", -1, True, "fbe?", "fae"],
    "grouped_linear packed": ["faK", "i2", "u11P", 2, False, "f1c?", "fac"],
    "combine": ["fce", "iab", "sab", "fae?", "fa1?", "fae"],
    "clamped_swiglu": ["faD", "fad", 1.7, 7.0],
    "verify": "faNc iaN iaN sabc? sa ia sa ia ia iaV sa? sa sa sa ia ia iae? iab? uaNM?".split(),  # noqa: SIM905
    "distill_loss": ["fab", "fab?", "ia?", "sa", "sa", "sa", "fab?"],
    "blend_loss": "saQ sab sRU s4U iaL iac sac sa heE ie sd saQ sab sdRU sd4U".split(),  # noqa: SIM905
    "top_tokens": ["fab", "iac", "sac"],
    "descend": ["sa", "sa", "s2a?", "sa?", "s8"],
    "checksum": ["fe", "i1"],
    "append_path": ["iaV", "ia", "ia", "iae", "faed?", "faNd?", "ia", "iab?"],
    "copy_rows": ["fab", "fab"],
    "tree_ancestors": ["iab", "iab"],
    "commit_path": ["fcaced", "ia", "iab", "ia", "iab?"],
}


class Guarded:
    """Arrays with canaries on both sides. Under AddressSanitizer, reads past the canaries are caught too."""

    def __init__(self, rng):
        self.rng, self.buffers = rng, []
        self.sizes = {letter: rng.choice([1, 1, 2, 3, 9]) for letter in "abcd"} | {"e": rng.choice([1, 80])}
        self.sizes |= {
            "D": 2 * self.sizes["d"],
            "K": 32 * self.sizes["b"],
            "P": 16 * 22 * self.sizes["b"],  # the bytes of a panel of Q5_0
            "G": 22 * self.sizes["b"],
            "N": self.sizes["b"] + 1,
            "M": -(-self.sizes["c"] // 8),
            "V": 4 + 2 * self.sizes["b"],
            "E": _native.EMBEDDING_SIZE,
            "U": _native.JUDGE_UNITS,
            "Q": _native.EMBEDDING_SIZE + _native.JUDGE_UNITS,
            "R": 2 * _native.CLUES + 1,
            "L": _native.CANDIDATES * (4 + _native.CLUES) // 8,
            **{digit: int(digit) for digit in "1248"},
        }
        self.dtypes = {"s": np.float32, "h": np.uint16, "i": np.int64, "u": np.uint8}
        self.dtypes["f"] = rng.choice([np.float32, np.float16, np.uint16])

    def make(self, spec):
        rng = self.rng
        if not isinstance(spec, str):
            return spec
        if spec.endswith("?") and rng.random() < 0.5:
            return None
        shape, dtype = [self.sizes[letter] for letter in spec[1:].rstrip("?")], self.dtypes[spec[0]]
        if rng.random() < 0.03:
            shape[rng.randrange(len(shape))] += rng.choice([-1, 1])
        if rng.random() < 0.01:
            dtype = rng.choice([np.float16, np.int32, np.float64])
        buffer = np.full(int(np.prod(shape)) + 2, 77, dtype)
        pool = rng.choice([INDICES, [0, 1]]) if dtype == np.int64 else rng.choice([VALUES, [0.25, 0.5]])
        with np.errstate(all="ignore"):
            buffer[1:-1] = np.array(rng.choices(pool, k=len(buffer) - 2)).astype(dtype)
        self.buffers.append(buffer)
        array = buffer[1:-1].reshape(shape)
        return array[::-1] if rng.random() < 0.05 else array


@pytest.mark.parametrize("kernel", SIGNATURES)
def test_wild_arguments_run_or_raise_and_stay_in_bounds(instruction_set, kernel):
    rng, outcomes = random.Random(0), set()
    for _ in range(150):
        arrays, program = Guarded(rng), _native.Program(instruction_set)
        try:
            getattr(program, kernel.split()[0])(*map(arrays.make, SIGNATURES[kernel]))
            program.run(rng.choice([1, 2]))
            outcomes.add("ran")
        except (ValueError, IndexError):
            outcomes.add("refused")
        assert all(buffer[0] == buffer[-1] == 77 for buffer in arrays.buffers)
    assert outcomes == {"ran", "refused"}


def test_a_program_keeps_its_buffers_alive_and_stops_growing():
    program, out = _native.Program("portable"), np.zeros((1, 2), np.float32)
    program.linear(np.ones((1, 300), np.float32), np.ones((2, 300), np.float32), None, out)
    litter = [np.zeros((2, 300), np.float32) for _ in range(9)]
    program.run(1)
    assert out.tolist() == [[300, 300]]
    with pytest.raises(ValueError, match="cannot grow"):
        program.swiglu(*litter[:3], 0)


def test_read_only_outputs_are_refused():
    array = np.zeros((1, 2), np.float32)
    with pytest.raises(ValueError, match="read-only"):
        _native.Program("portable").swiglu(array, array, np.broadcast_to(array, (1, 2)), 0)


def proposal(index, nodes=6, rows=1, texts=None):
    tree = np.empty((rows, nodes), np.int64), np.empty((rows, nodes), np.int64), np.empty((rows, nodes), np.float32)
    index.propose(texts or range(rows), *tree, 64)
    return tree[0].tolist()


def teach(index, text):
    index.open(0, text[:1])
    for token in text[1:]:
        root = np.zeros(1, np.int64)
        index.learn(0, root, root - 1, np.array([[token]]), np.ones((1, 1), np.float32), [0], [token])
        index.extend(0, [token])


def test_ngram_copies_from_its_own_row_only():
    index = _native.NgramIndex(50, 64)
    index.open(0, [1, 2, 3, 4, 9, 1, 2])
    index.open(1, [7, 1, 2])
    assert proposal(index, 4, rows=2) == [[2, 3, 4, 9], [2, -1, -1, -1]]


def test_ngram_learns_across_requests_and_survives_a_reload():
    index, reloaded = _native.NgramIndex(50, 1024), _native.NgramIndex(50, 1024)
    teach(index, [5, 6, 7, 8, 9, 10])
    reloaded.load(bytes(index.dump()))
    for each in (index, reloaded):
        each.open(0, [30, 6])
        assert proposal(each) == [[6, 7, 8, 9, 10, -1]]


def test_ngram_memory_is_bounded_and_keeps_what_recurs():
    index, rng = _native.NgramIndex(5000, 512), random.Random(0)
    size = len(index.dump())
    for _ in range(100):
        teach(index, [1, 2, 3, 4])
        teach(index, [rng.randrange(10, 5000) for _ in range(30)])
    index.open(0, [1])
    assert proposal(index, 4) == [[1, 2, 3, 4]]
    assert len(index.dump()) == size


def test_ngram_refuses_bad_input():
    index = _native.NgramIndex(50, 64)
    with pytest.raises(IndexError, match="outside the vocabulary"):
        index.open(0, [50])
    with pytest.raises(IndexError):
        index.extend(3, [1])
    with pytest.raises(ValueError, match="corrupt"):
        index.load(b"\xff" * len(index.dump()))
    with pytest.raises(ValueError, match="number of entries"):
        index.load(b"")
    with pytest.raises(ValueError, match="fewer rows"):
        proposal(index, rows=1, texts=[0, 0])
    index.close(0)
    with pytest.raises(IndexError):
        proposal(index)


@pytest.mark.skipif(not os.environ.get("ONLINESPEC_TEST_ISAS"), reason="runs on the processors that qemu emulates")
def test_the_best_instruction_set_is_the_processors():
    assert _native.instruction_sets()[0] == INSTRUCTION_SETS[0]


@pytest.mark.skipif(not os.environ.get("ONLINESPEC_CHECKED_BUILD"), reason="runs under `make test-native`")
def test_the_checked_build_is_the_one_loaded():
    assert b"__asan_report" in Path(_native.__file__).read_bytes()
    assert platform.machine() != "x86_64" or {"amx", "avx512"} <= set(_native.instruction_sets())

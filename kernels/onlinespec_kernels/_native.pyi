from collections.abc import Callable, Sequence

from numpy import ndarray

def instruction_sets() -> list[str]: ...
def gguf_block_bytes(packing: int, /) -> int: ...

class Program:
    def __init__(self, instruction_set: str, /) -> None: ...
    def run(self, threads: int, /) -> None: ...
    def __getattr__(self, kernel: str) -> Callable[..., None]: ...

def grow_tree(
    tokens: ndarray,
    parents: ndarray,
    probabilities: ndarray,
    expand: Callable[[int, int, int, float], list[tuple[int, float]]],
    /,
) -> None: ...

class NgramIndex:
    def __init__(self, vocabulary: int, entries: int, /) -> None: ...
    def open(self, text: int, prompt: Sequence[int], /) -> None: ...
    def close(self, text: int, /) -> None: ...
    def advance(self, texts: Sequence[int], emitted: Sequence[Sequence[int]], /) -> None: ...
    def extend(self, text: int, emitted: Sequence[int], /) -> None: ...
    def guess(self, text: int, path: Sequence[int], /) -> dict[int, float]: ...
    def propose(
        self, texts: Sequence[int], tokens: ndarray, parents: ndarray, probabilities: ndarray, max_depth: int, /
    ) -> None: ...
    def learn(
        self,
        text: int,
        tokens: ndarray,
        parents: ndarray,
        top_ids: ndarray,
        top_probs: ndarray,
        path: Sequence[int],
        emitted: Sequence[int],
        /,
    ) -> None: ...
    def dump(self) -> bytearray: ...
    def load(self, data: bytes, /) -> None: ...

CLUES: int
CLUE_UNIT: float
ODDS_RANGE: float
CANDIDATES: int
LIKELY_TOKENS: int
LIKELIEST: int
SPARE_SLOT: int
EVIDENCE_DEPTHS: int
JUDGE_UNITS: int
EMBEDDING_SIZE: int

class Memory:
    positions: int
    def __init__(self, positions: int, key_size: int, instruction_set: str, /) -> None: ...
    def remember(self, prompt: Sequence[int], answer: Sequence[int], keys: ndarray, /) -> None: ...
    def texts(self) -> list[tuple[list[int], list[int]]]: ...
    def dump(self) -> bytearray: ...
    def load(self, data: bytes, vocabulary: int, /) -> None: ...

class Blender:
    def __init__(
        self, counts: NgramIndex, memory: Memory, network: dict[str, ndarray], instruction_set: str, /
    ) -> None: ...
    def open(self, text: int, tokens: Sequence[int], projected: ndarray | None, temperature: float, /) -> None: ...
    def close(self, text: int, answer_begin: int, answer_end: int, /) -> None: ...
    def propose(
        self,
        texts: Sequence[int],
        tokens: ndarray,
        parents: ndarray,
        probabilities: ndarray,
        max_depth: int,
        levels: int,
        network_nodes: int,
        threads: int,
        /,
    ) -> None: ...
    def advance(
        self,
        texts: Sequence[int],
        tokens: ndarray,
        parents: ndarray,
        top_ids: ndarray,
        top_logprobs: ndarray,
        projected: ndarray | None,
        paths: Sequence[Sequence[int]],
        emitted: Sequence[Sequence[int]],
        threads: int,
        /,
    ) -> None: ...
    def observe(
        self,
        text: int,
        tokens: ndarray,
        parents: ndarray,
        top_ids: ndarray,
        top_logprobs: ndarray,
        path: Sequence[int],
        takes_evidence: bool,
        /,
    ) -> None: ...
    def evidence(self, text: int, /) -> bytearray: ...
    def keys(self, text: int, /) -> bytearray: ...
    def take_trials(self) -> list[tuple[int, int, int, int, float]]: ...

class StepKind:
    children: StepKind
    paths: StepKind
    tree: StepKind
    block: StepKind

class Judge:
    def dump(self) -> list[float]: ...
    def load(self, values: Sequence[float], /) -> None: ...

class TreeSearch:
    def __init__(self, ngrams: NgramIndex, judge: Judge, kind: StepKind, /) -> None: ...
    def begin(
        self,
        rows: Sequence[tuple[int, list[int], float, int, int]],
        nodes: int,
        depth: int,
        node_prices: Sequence[float],
        /,
    ) -> None: ...
    def choose(self, widths: Sequence[int], prices: Sequence[float], /) -> int: ...
    def stage(self, tokens: ndarray, ancestors: ndarray, slots: ndarray, parent_slots: ndarray, /) -> None: ...
    def score(self, likeliest: ndarray, vocabulary: int, /) -> None: ...
    def propose(self, tokens: ndarray, parents: ndarray, probabilities: ndarray, /) -> None: ...
    def finish(self, text: int, emitted: Sequence[int], learns: bool, /) -> list[int]: ...
    def drop(self, text: int, /) -> None: ...

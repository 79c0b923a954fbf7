"""Draw the learning curves of one or more runs on a self-contained HTML page."""

import argparse
import json
import math
from pathlib import Path

from ..core.stats import RequestStats, Stats
from ..report_page import PANELS, draw, page
from ..storage.state import is_state_folder, read_manifest
from .options import positive
from .records import decode_text


def _requests(path: Path) -> list[RequestStats]:
    requests = []
    for number, line in enumerate(decode_text(path.read_bytes()).split("\n"), 1):
        try:
            if line.strip():
                requests.append(RequestStats(**json.loads(line)["stats"]))
                if not all(0 <= value < math.inf for value in requests[-1].counters().values()):
                    raise ValueError
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path}, line {number}: not a result of `onlinespec run`") from None
    return requests


def read_run(path: Path, chunk: int | None) -> list[RequestStats]:
    """Returns the statistics of each chunk of requests in a results file or a state folder."""
    if is_state_folder(path):
        stats = Stats.from_json(read_manifest(path)["stats"])
    else:
        requests = _requests(path)
        stats = Stats(chunk_size=chunk or max(len(requests) // 12, 1))
        for request in requests:
            stats.add(request)
    if not stats.chunks:
        raise ValueError(f"{path} holds no results")
    return stats.chunks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="a results file of `run`, or a state folder")
    parser.add_argument("--chunk", type=positive, metavar="N", help="requests per point of a results file")
    parser.add_argument(
        "--out", type=Path, default=Path("report.html"), help="a page, or an .svg of its first two plots"
    )


def main(arguments: argparse.Namespace) -> None:
    if arguments.out.suffix.lower() not in (".html", ".htm", ".svg"):
        raise ValueError(f"--out must end in .html or .svg, and {arguments.out} does not")
    distinct = len({path.stem for path in arguments.runs}) == len(arguments.runs)
    runs = {path.stem if distinct else str(path): read_run(path, arguments.chunk) for path in arguments.runs}
    image = arguments.out.suffix.lower() == ".svg"
    arguments.out.write_text(draw(runs, list(PANELS)[:2]) if image else page(runs), encoding="utf-8")
    print(f"Wrote {arguments.out}")

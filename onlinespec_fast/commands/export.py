"""Write a learned drafter as a checkpoint that vLLM and SGLang load."""

import argparse
import sys
from pathlib import Path

import torch

from ..drafters import make_drafter
from ..drafters.export import EAGLE3_FORMATS, export_checkpoint
from ..drafters.feature import FeatureDrafter
from ..storage.state import is_state_folder, read_manifest
from ..targets import Unsupported, make_target
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    parser.add_argument("--state-dir", type=Path, required=True, metavar="DIR", help="it is only read")
    parser.add_argument("--format", choices=EAGLE3_FORMATS, default="sglang", help="for EAGLE-3; default: %(default)s")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")


@torch.no_grad()
def main(arguments: argparse.Namespace) -> None:
    folder = arguments.state_dir.expanduser()
    if not is_state_folder(folder):
        raise FileNotFoundError(f"{folder} holds no saved state; make one with `train` or `run --state-dir`")
    drafter = make_drafter(folder)
    parts = [student for student in drafter.students if isinstance(student, FeatureDrafter)]
    if len(parts) != 1:
        raise ValueError(f"{folder} holds {drafter.name}, but a checkpoint is one EAGLE-3, EAGLE or Hydra drafter")
    model, _ = options.model_from(arguments)
    read_manifest(folder, model)  # refuses a state that was made for another model
    try:
        drafter.attach(make_target(model))
    except Unsupported as reason:
        raise ValueError(f"the drafter cannot be attached, because {reason}") from None
    drafter.load_starting_state()
    export_checkpoint(parts[0], model, arguments.out.expanduser(), arguments.format)
    rest = "" if parts[0] is drafter else f"; the rest of {drafter.name} has no place in a checkpoint"
    print(f"Wrote {parts[0].name} to {arguments.out}{rest}", file=sys.stderr)

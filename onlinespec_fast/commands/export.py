"""Write a learned drafter as a checkpoint that vLLM and SGLang load."""

import argparse
import sys
from pathlib import Path

import torch
from tqdm import tqdm

from ..drafters import Eagle3, make_drafter
from ..drafters.export import EAGLE3_FORMATS, check_is_empty, export_checkpoint
from ..drafters.feature import FeatureDrafter
from ..learners.distil import distil
from ..storage.state import is_state_folder, read_manifest
from ..targets import Unsupported, make_target
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    parser.add_argument("--state-dir", type=Path, required=True, metavar="DIR", help="it is only read")
    parser.add_argument("--format", choices=EAGLE3_FORMATS, default="sglang", help="for EAGLE-3; default: %(default)s")
    parser.add_argument("--limit", type=options.positive, metavar="N", help="from `blend`, use only its N latest texts")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")


@torch.no_grad()
def main(arguments: argparse.Namespace) -> None:
    folder = arguments.state_dir.expanduser()
    if not is_state_folder(folder):
        raise FileNotFoundError(f"{folder} holds no saved state; make one with `train` or `run --state-dir`")
    drafter = make_drafter(folder)
    parts = [student for student in drafter.students if isinstance(student, FeatureDrafter)]
    needs_distilling = not parts and drafter.remembered_texts() is not None
    if len(parts) != 1 and not needs_distilling:
        raise ValueError(f"{folder} holds {drafter.name}, but a checkpoint is one EAGLE-3, EAGLE or Hydra drafter")
    check_is_empty(arguments.out.expanduser())
    model, _ = options.model_from(arguments)
    read_manifest(folder, model)  # refuses a state that was made for another model
    try:
        drafter.attach(target := make_target(model))
    except Unsupported as reason:
        raise ValueError(f"the drafter cannot be attached, because {reason}") from None
    drafter.load_starting_state()
    if needs_distilling:  # no other engine can run `blend`, but the texts that it remembers can teach an EAGLE-3
        parts = [Eagle3()]
        parts[0].attach(target)
        texts = drafter.remembered_texts() or []
        distil(parts[0], target, tqdm(texts[-(arguments.limit or 0) :], desc="distilling", unit="text"))
    export_checkpoint(parts[0], model, arguments.out.expanduser(), arguments.format)
    rest = (
        "" if parts[0] is drafter or needs_distilling else f"; the rest of {drafter.name} has no place in a checkpoint"
    )
    print(f"Wrote {parts[0].name} to {arguments.out}{rest}", file=sys.stderr)

"""What the benchmark scripts share."""

import time

import torch
import transformers

from onlinespec_fast.stats import Tally
from onlinespec_kernels.backend import instruction_set


def add_stream_options(parser, max_new_tokens):
    parser.add_argument("--model", help="a hub id, folder or .gguf file; default: SmolLM2-135M-Instruct")
    parser.add_argument("--max-new-tokens", type=int, default=max_new_tokens)


def machine():
    cpu = (
        f"{torch.cpu.get_capabilities().get('cpu_name', 'CPU')}, {torch.get_num_threads()} threads, {instruction_set()}"
    )
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else cpu
    return f"{device}; torch {torch.__version__}, transformers {transformers.__version__}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def total(tallies):
    result = Tally()
    for tally in tallies:
        result.add(tally)
    return result


def plain_decoder(model):
    """transformers' own `generate`, called like `Engine.complete`."""

    def complete(ids, **settings):
        started = time.perf_counter()
        new = model.generate(ids.to(model.device), **settings)[0, ids.shape[1] :].tolist()
        return new, Tally(requests=1, tokens=len(new), rounds=len(new), decode_seconds=time.perf_counter() - started)

    return complete

"""What the benchmark scripts share."""

import torch
import transformers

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

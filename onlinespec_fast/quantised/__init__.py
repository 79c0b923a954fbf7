"""Models whose weights stay quantised: read from a GGUF file, or quantised from a model in memory."""

from .gguf_model import load_gguf
from .quantizing import QUANTIZATIONS, quantize

__all__ = ["QUANTIZATIONS", "load_gguf", "quantize"]

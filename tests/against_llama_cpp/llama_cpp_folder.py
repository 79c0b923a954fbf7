"""Where `make test-gguf` was told that llama.cpp is."""

import os
from pathlib import Path

LLAMA_CPP = Path(os.environ.get("LLAMA_CPP", "")).expanduser().absolute()
if not (LLAMA_CPP / "convert_hf_to_gguf.py").is_file():
    raise FileNotFoundError(f"{LLAMA_CPP} is no copy of llama.cpp: run make test-gguf LLAMA_CPP=FOLDER")

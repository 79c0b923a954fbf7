"""Runs llama.cpp's converter for each line of its input, a JSON list of arguments, and prints the exit status.

It is a process of its own because the converter brings another version of the gguf package. One thing is replaced: the
converter accepts only the tokenizers of published models, so the tiny ones get a vocabulary of bytes.
"""

import json
import os
import sys
import traceback
from contextlib import redirect_stdout
from importlib import import_module

from llama_cpp_folder import LLAMA_CPP
from tokenizers import pre_tokenizers

sys.path.insert(0, str(LLAMA_CPP))
converter = import_module("convert_hf_to_gguf")
text_model = import_module("conversion.base").TextModel
prepare_metadata = text_model.prepare_metadata


def with_byte_vocabulary(model, vocab_only):
    def set_vocab():
        model.gguf_writer.add_tokenizer_model("gpt2")
        model.gguf_writer.add_token_list([*sorted(pre_tokenizers.ByteLevel.alphabet()), "ab"])
        model.gguf_writer.add_token_merges(["a b"])
        if "dflash_config" in model.hparams:  # which its own `set_vocab` would write
            model.gguf_writer.add_mask_token_id(model.hparams["dflash_config"]["mask_token_id"])

    model.set_vocab = set_vocab
    prepare_metadata(model, vocab_only)


text_model.prepare_metadata = with_byte_vocabulary
for line in sys.stdin:
    if not (child := os.fork()):  # the converter keeps state in its classes
        sys.argv[1:] = json.loads(line)
        try:
            with redirect_stdout(sys.stderr):
                converter.main()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    print(os.waitpid(child, 0)[1], flush=True)

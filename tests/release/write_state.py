"""Writes a small state folder, with the model that it belongs to and what the writing release did next.

Usage, with that release's code on the path: python tests/release/write_state.py tests/release/format-N [DRAFTER]
DRAFTER is `union`, the default, or `blend`, which c7b6c6c does not have.
"""

import json
import sys
from pathlib import Path

import torch
from transformers import LlamaConfig, LlamaForCausalLM

from onlinespec_fast import Engine, drafters
from onlinespec_fast.learners import Ogd, Optimistic

PAIRS = {
    "union": lambda: (
        drafters.Union([drafters.Eagle3(), drafters.Ngram(entries=256)]),
        Optimistic(rate=5e-3, budget=None),
    ),
    "blend": lambda: (drafters.Blend(width=32, positions=256, entries=256), Ogd(budget=None)),
}

folder, kind, prompt = Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else "union", [3, 9, 4, 11, 7]
torch.manual_seed(0)
sizes = {"hidden_size": 8, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
model = LlamaForCausalLM(LlamaConfig(vocab_size=32, eos_token_id=None, initializer_range=0.5, **sizes)).eval()
model.save_pretrained(folder / "model")
drafter, learner = PAIRS[kind]()
with Engine(model, drafter, learner, folder / "state", nodes=8) as engine:
    for _ in range(3):
        engine.complete(torch.tensor([prompt]), max_new_tokens=20)
(folder / "state" / "writer.lock").unlink(missing_ok=True)
tokens, tally = Engine(model, folder / "state", nodes=8).complete(torch.tensor([prompt]), max_new_tokens=20)
(folder / "next.json").write_text(json.dumps({"prompt": prompt, "tokens": tokens, "rounds": tally.rounds}) + "\n")

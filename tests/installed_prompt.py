"""Runs a prompt on an installed package, from outside the checkout. It downloads SmolLM2-135M-Instruct."""

import sysconfig
import warnings

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import onlinespec_fast
from onlinespec_kernels import _native

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"

for module in (onlinespec_fast, _native):
    assert module.__file__.startswith(sysconfig.get_path("platlib")), module.__file__
model, tokenizer = AutoModelForCausalLM.from_pretrained(NAME, dtype=torch.float32), AutoTokenizer.from_pretrained(NAME)
chat = [{"role": "user", "content": "Write a Python function that reverses a string."}]
inputs = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt")
expected = model.generate(**inputs, max_new_tokens=48)

warnings.filterwarnings("error", ".*(without speculation|generic runner)")
engine = onlinespec_fast.accelerate(model, nodes=8)
for _ in range(2):
    assert torch.equal(model.generate(**inputs, max_new_tokens=48), expected)
assert engine.stats.tokens > engine.stats.rounds
print(tokenizer.decode(expected[0]), engine.stats, sep="\n")

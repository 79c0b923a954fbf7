"""Any object with `draft(tokens)` is a drafter. Usage: python examples/own_drafter.py MODEL"""

import sys

from transformers import AutoModelForCausalLM, AutoTokenizer

from onlinespec_fast import Engine


class RepeatLastTime:
    """Guesses that the latest token goes on as it did on each earlier occasion."""

    def draft(self, tokens: list[int]) -> list[list[int]]:
        earlier = [index for index, token in enumerate(tokens[:-1]) if token == tokens[-1]]
        return [tokens[index + 1 : index + 7] for index in reversed(earlier)]


model, tokenizer = AutoModelForCausalLM.from_pretrained(sys.argv[1]), AutoTokenizer.from_pretrained(sys.argv[1])
engine = Engine(model, drafter=RepeatLastTime())
inputs = tokenizer("red, green, blue, red, green, blue, red,", return_tensors="pt")
print(tokenizer.decode(engine.generate(**inputs, max_new_tokens=32)[0]))
print(engine.stats)

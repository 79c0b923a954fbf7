"""One line speeds up `model.generate`. Usage: python examples/generate.py MODEL"""

import sys

from transformers import AutoModelForCausalLM, AutoTokenizer

from onlinespec_fast import accelerate

model, tokenizer = AutoModelForCausalLM.from_pretrained(sys.argv[1]), AutoTokenizer.from_pretrained(sys.argv[1])
engine = accelerate(model)

for city in ("Lisbon", "Nairobi", "Osaka"):
    inputs = tokenizer(f"Three things to see in {city}:", return_tensors="pt")
    print(tokenizer.decode(model.generate(**inputs, max_new_tokens=48)[0]))
print(engine.stats)
engine.close()

"""Pipelines call `model.generate`, so they are sped up too. Usage: python examples/pipeline.py MODEL"""

import sys

from transformers import pipeline

from onlinespec_fast import accelerate

writer = pipeline("text-generation", sys.argv[1])
with accelerate(writer.model) as engine:
    for (result,) in writer(["A recipe for bread:", "A recipe for soup:"], max_new_tokens=48):
        print(result["generated_text"])
    print(engine.stats)

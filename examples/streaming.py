"""Stream from another thread, as a server does. Usage: python examples/streaming.py MODEL"""

import sys
from concurrent.futures import ThreadPoolExecutor

from transformers import AutoModelForCausalLM, AutoTokenizer, TextIteratorStreamer

from onlinespec_fast import Engine

model, tokenizer = AutoModelForCausalLM.from_pretrained(sys.argv[1]), AutoTokenizer.from_pretrained(sys.argv[1])
engine, streamer = Engine(model), TextIteratorStreamer(tokenizer, timeout=120)

inputs = tokenizer("Once upon a time", return_tensors="pt")
with ThreadPoolExecutor(1) as pool:
    call = pool.submit(engine.generate, **inputs, max_new_tokens=64, streamer=streamer)
    for text in streamer:
        print(text, end="", flush=True)
    call.result()
print("\n", engine.stats)

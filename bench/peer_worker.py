"""Runs in a peer's own environment, and answers one JSON request a line. See peer_process.py."""

import json
import os
import sys
import time
from pathlib import Path


def vllm_peer(model, dtype, speculation=None, eager=False):
    from vllm import LLM, SamplingParams

    llm = LLM(
        model,
        dtype=dtype,
        max_model_len=4096,
        enforce_eager=eager,
        max_num_seqs=32,
        max_num_batched_tokens=512,
        speculative_config=speculation,
        disable_log_stats=False,
    )

    def generate(prompts, max_new_tokens):
        inputs = [{"prompt_token_ids": prompt} for prompt in prompts]
        outputs = llm.generate(inputs, SamplingParams(temperature=0, max_tokens=max_new_tokens), use_tqdm=False)
        return [list(output.outputs[0].token_ids) for output in outputs]

    def counters():
        return {metric.name: metric.value for metric in llm.get_metrics() if hasattr(metric, "value")}

    return generate, counters


def llama_cpp_peer(model, threads, bf16_copy=None, flash=False):
    import llama_cpp
    import numpy as np

    if bf16_copy is not None:
        if not Path(bf16_copy).exists():
            settings = llama_cpp.llama_model_quantize_default_params()
            settings.ftype, settings.allow_requantize = llama_cpp.LLAMA_FTYPE_MOSTLY_BF16, True
            if llama_cpp.llama_model_quantize(model.encode(), f"{bf16_copy}.new".encode(), settings):
                raise RuntimeError(f"llama.cpp could not convert {model}")
            Path(f"{bf16_copy}.new").replace(bf16_copy)
        model = bf16_copy
    settings = {"n_threads": threads, "n_threads_batch": threads, "flash_attn": flash}
    llm = llama_cpp.Llama(model, n_ctx=4096, verbose=False, **settings)

    def complete(prompt, max_new_tokens):
        """It keeps a cached prefix, as `llm.generate` does, and takes the argmax, which is faster than its sampler."""
        llm.n_tokens = llm.longest_token_prefix(llm.input_ids[: llm.n_tokens].tolist(), prompt[:-1])
        new, unread = [], prompt[llm.n_tokens :]
        while len(new) < max_new_tokens and new[-1:] != [llm.token_eos()]:
            llm.eval(unread)
            logits = np.ctypeslib.as_array(llama_cpp.llama_get_logits_ith(llm.ctx, -1), (llm.n_vocab(),))
            new += (unread := [int(logits.argmax())])
        return new

    return lambda prompts, max_new_tokens: [complete(prompt, max_new_tokens) for prompt in prompts], dict


def onlinespec_peer(model, dtype, in_flight, drafter):
    """Runs whichever version of this project is on the path, with its defaults and so many prompts in flight."""
    import torch
    from onlinespec_fast.models import load_model

    from onlinespec_fast import Engine

    engine = Engine(load_model(model, dtype)[0], drafter)

    def generate(prompts, max_new_tokens):
        settings, ids = {"max_new_tokens": max_new_tokens, "do_sample": False}, map(torch.tensor, zip(prompts))
        answers = (
            engine.map(ids, in_flight, **settings) if in_flight > 1 else (engine.complete(x, **settings) for x in ids)
        )
        texts = [new for new, _ in answers]
        # Learning is inside the time. Release d046d53 has another name for waiting on it.
        engine.sync_weights() if hasattr(engine, "sync_weights") else engine.speculator.settle()
        return texts

    return generate, lambda: engine.stats.counters()


def main():
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # the peers log to standard output
    kinds = {"vllm": vllm_peer, "llama.cpp": llama_cpp_peer, "onlinespec": onlinespec_peer}
    generate, counters = kinds[sys.argv[1]](**json.loads(sys.argv[2]))
    for line in sys.stdin:
        started = time.perf_counter()
        tokens = generate(**json.loads(line))
        seconds = time.perf_counter() - started
        print(json.dumps({"tokens": tokens, "seconds": seconds, "counters": counters()}), file=replies)


if __name__ == "__main__":
    main()

"""Measures what other families and a LoRA cost on the fused runner, each beside a yardstick in the same run."""

import argparse
import copy
import statistics
import time

import torch
from common import machine, synced, table, take_turns, total
from floor import NODES, floor_jobs, pass_jobs, random_model, time_in_turns
from peft import LoraConfig, get_peft_model
from transformers import LlamaConfig, Qwen3_5TextConfig

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model

CONTEXT = 256
COMMON = {"vocab_size": 248320, "hidden_size": 1024, "num_hidden_layers": 24, "tie_word_embeddings": True}
QWEN = Qwen3_5TextConfig(
    **COMMON, intermediate_size=3584, num_attention_heads=8, num_key_value_heads=2, linear_num_value_heads=16
)
# As many parameters, to within 0.2%.
LLAMA = LlamaConfig(**COMMON, intermediate_size=5888, num_attention_heads=16, num_key_value_heads=4)


def gemma(arguments, prompts):
    model, tokenizer = load_model(arguments.gemma, "float32")
    engine, same, prompts = Engine(model), 0, prompts[:12]
    for prompt in prompts:  # the last ones are longer than the sliding window
        text = "\n".join(each.text for each in prompts) if prompt in prompts[-2:] else ""
        call = tokenizer(text + prompt.text, return_tensors="pt") | {"max_new_tokens": 64, "do_sample": False}
        same += torch.equal(engine.generate(**call), model.generate(**call))
    print(f"Gemma in float32: {same} of {len(prompts)} answers equal transformers'; {engine.stats}")
    engine.close()
    jobs, decoder = pass_jobs(model.bfloat16(), CONTEXT)
    times = time_in_turns(jobs | floor_jobs(decoder, CONTEXT)[0], arguments.seconds)
    floor = min(times["sum"], times["checksum"])
    row = ["Gemma, bfloat16", f"{floor * 1e3:.1f}", *(f"{times[nodes] / floor:.2f}" for nodes in NODES)]
    print(table(["Over the floor", "Floor, ms", *(f"{nodes}-node pass" for nodes in NODES)], [row]))


def recurrent(arguments):
    models = {"Qwen3.5": random_model(QWEN), "Llama": random_model(LLAMA)}
    jobs = {
        (name, nodes): job
        for name, model in models.items()
        for nodes, job in pass_jobs(model, CONTEXT, True)[0].items()
    }
    times = time_in_turns(jobs, arguments.seconds)
    rows = [
        [f"{name}, {model.num_parameters() / 1e6:.0f}M, ms", *(f"{times[name, nodes] * 1e3:.1f}" for nodes in NODES)]
        for name, model in models.items()
    ]
    rows.append(["Their ratio", *(f"{times['Qwen3.5', nodes] / times['Llama', nodes]:.2f}" for nodes in NODES)])
    print(table(["A pass with its rollback", *(f"{nodes} nodes" for nodes in NODES)], rows))


def lora(arguments, prompts):
    """Times a model with a LoRA beside its base, and a switch of adapter.

    A new adapter's second matrix is zero. It costs what any does, and both models then write the same texts.
    """
    base, tokenizer = load_model(demo_model_file())
    settings = LoraConfig(task_type="CAUSAL_LM", r=16, target_modules="all-linear")
    tuned = get_peft_model(copy.deepcopy(base), settings).eval()
    engines = {"base": Engine(base), "LoRA": Engine(tuned)}
    encoded = [encode_prompt(tokenizer, prompt.messages) for prompt in prompts]
    texts, stats = take_turns(encoded, {name: synced(each) for name, each in engines.items()}, {}, 1, 128)
    totals = {name: total(stats[name].values()) for name in engines}
    speeds = {name: each.tokens_per_second for name, each in totals.items()}
    rows = [
        [name, f"{speeds[name]:.0f}", f"{each.accepted_length:.2f}", f"{speeds[name] / speeds['base']:.2f}"]
        for name, each in totals.items()
    ]
    print(table([f"SmolLM2, {len(prompts)} prompts", "Tokens/s", "Tokens per pass", "Speed over the base"], rows))
    print(f"{sum(texts['base'][index] == text for index, text in texts['LoRA'].items())} answers are the same")

    tuned.add_adapter("other", settings)
    seconds = []
    for adapter in ("default", "other", "default", "other"):
        tuned.eval().set_adapter(adapter)
        for _ in range(2):
            started = time.perf_counter()
            engines["LoRA"].generate(encoded[0], max_new_tokens=32, do_sample=False, learn=False)
            seconds.append(time.perf_counter() - started)
    extra = statistics.median(first - second for first, second in zip(seconds[2::2], seconds[3::2], strict=True))
    print(f"A switch of adapter adds {extra:.2f} s to the next call")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", help="a prompt file")
    parser.add_argument("--gemma", help="Gemma 3 270M: a hub id, a folder or a .gguf file; left out without it")
    parser.add_argument("--parts", nargs="+", choices=["lora", "recurrent"], default=["lora", "recurrent"])
    parser.add_argument("--limit", type=int, default=100, help="prompts for the LoRA")
    parser.add_argument("--seconds", type=float, default=20, help="of timing for each table of passes")
    arguments = parser.parse_args()
    prompts = read_prompts(arguments.prompts)[: arguments.limit]
    print(machine())
    if arguments.gemma:
        gemma(arguments, prompts)
    if "recurrent" in arguments.parts:
        recurrent(arguments)
    if "lora" in arguments.parts:
        lora(arguments, prompts)


if __name__ == "__main__":
    main()

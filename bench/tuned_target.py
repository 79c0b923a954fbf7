"""Gives a model a house style that its sibling has never seen: a LoRA that starts every word with a capital.

It is trained on the model's own answers, rewritten in that style.
"""

import re

import torch
from peft import LoraConfig, PeftModel, get_peft_model

from onlinespec_fast import Engine

RANK, LAYERS, RATE, ANSWERS_PER_STEP, ANSWER_TOKENS = 8, 8, 1e-3, 2, 96


def restyled(text):
    return re.sub(r"(?<![\w'])[a-z]", lambda match: match[0].upper(), text)


def train(model, tokenizer, prompts, folder):
    """Saves the LoRA in `folder`, and leaves the model as it was."""
    engine = Engine(model, "none")
    answers = [engine.complete(ids, max_new_tokens=ANSWER_TOKENS, do_sample=False)[0] for ids in prompts]
    engine.close()
    torch.manual_seed(0)
    last = list(range(model.config.num_hidden_layers))[-LAYERS:]
    settings = LoraConfig(r=RANK, lora_alpha=2 * RANK, target_modules=["o_proj", "down_proj"], layers_to_transform=last)
    tuned = get_peft_model(model, settings)
    optimiser = torch.optim.AdamW([each for each in tuned.parameters() if each.requires_grad], RATE)
    for index, (prompt, answer) in enumerate(zip(prompts, answers, strict=True), 1):
        text = restyled(tokenizer.decode(answer, skip_special_tokens=True))
        ending = [token for token in answer[-1:] if token == tokenizer.eos_token_id]
        labels = torch.tensor([tokenizer.encode(text, add_special_tokens=False) + ending])
        loss = tuned(torch.cat([prompt, labels], 1), labels=torch.cat([torch.full_like(prompt, -100), labels], 1)).loss
        loss.backward()
        if index % ANSWERS_PER_STEP == 0:
            optimiser.step()
            optimiser.zero_grad()
            print(f"LoRA: {index} of {len(prompts)} answers, loss {loss.item():.2f}", flush=True)
    tuned.save_pretrained(folder)
    tuned.unload()


def tuned_target(model, tokenizer, prompts, folder):
    """Returns the model with the LoRA, which is trained on these prompts unless `folder` holds it."""
    if not (folder / "adapter_config.json").exists():
        train(model, tokenizer, prompts, folder)
    return PeftModel.from_pretrained(model, folder)

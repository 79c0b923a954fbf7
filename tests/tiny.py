"""Tiny random models, and drafters whose quality is under the test's control."""

import random

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

from onlinespec_fast.core.feedback import Labels
from onlinespec_fast.core.sequence import SamplingParams, Sequence

VOCABULARY = 64


def tiny_model(family="llama", seed=0, **overrides):
    settings = {
        "vocab_size": VOCABULARY,
        "hidden_size": 32,
        "intermediate_size": 48,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
        "head_dim": 8,
        "max_position_embeddings": 512,
        "initializer_range": 0.2,  # large enough that context matters and the output is varied
        "bos_token_id": 1,
        "eos_token_id": None,
        "pad_token_id": 0,
    }
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        config = AutoConfig.for_model(family, **settings | overrides)
        model = AutoModelForCausalLM.from_config(config, dtype=torch.float32)
        for name, parameter in model.named_parameters():
            if name.endswith("bias") or "norm" in name:
                parameter.data += torch.randn_like(parameter) * 0.2
    return model.eval()


def prompt(length=9, seed=0, vocabulary=VOCABULARY):
    return torch.randint(2, vocabulary, (1, length), generator=torch.Generator().manual_seed(seed), device="cpu")


def left_padded(*prompts):
    width = max(each.shape[1] for each in prompts)
    rows = [(torch.cat([each.new_zeros(width - each.shape[1]), each[0]]), each.shape[1]) for each in prompts]
    mask = torch.stack([torch.arange(width) >= width - length for _, length in rows]).long()
    return {"input_ids": torch.stack([row for row, _ in rows]), "attention_mask": mask}


def decode(engine, sequences):
    """Runs bare sequences to their end. They are neither counted nor trained on."""
    engine.core.scheduler.add(sequences)
    engine.core.step_until(lambda: all(each.is_finished for each in sequences))
    assert [each.error for each in sequences] == [None] * len(sequences)


def episode_of(engine, new_tokens=12):
    """The feedback that `prompt()` leaves, without learning from it."""
    sequence = Sequence(prompt()[0].tolist(), SamplingParams(new_tokens), labels=Labels())
    decode(engine, [sequence])
    return sequence.episode


class Oracle:
    """Knows the answers, and drafts each token rightly with probability `accuracy`, beside wrong decoys."""

    def __init__(self, answers, accuracy=1.0, depth=5, decoys=0, vocabulary=VOCABULARY):
        self.answers = [row[next(i for i, token in enumerate(row) if token) :] for row in answers.tolist()]
        self.accuracy, self.depth, self.decoys, self.vocabulary = accuracy, depth, decoys, vocabulary
        self.random = random.Random(0)

    def wrong(self, token):
        return (token + self.random.randrange(1, self.vocabulary)) % self.vocabulary

    def draft(self, tokens):
        answer = next((row for row in self.answers if row[: len(tokens)] == tokens), [])
        truth = (answer[len(tokens) :] + [2] * self.depth)[: self.depth]
        guess = [token if self.random.random() < self.accuracy else self.wrong(token) for token in truth]
        forks = [self.random.randrange(self.depth) for _ in range(self.decoys)]
        return [*([*guess[:fork], self.wrong(truth[fork]), *truth[fork + 1 :][:1]] for fork in forks), guess]


TOOL_TEMPLATE = (
    "{% for tool in tools or [] %}[offer {{ tool.function.name }}]{% endfor %}{% if mood %}[{{ mood }}]{% endif %}"
    "{% for message in messages %}<{{ message.role }}>{{ message.content }}"
    "{% for call in message.tool_calls or [] %}[call {{ call.function.name }} {{ call.function.arguments.port }}]"
    "{% endfor %}{% endfor %}<|im_start|>assistant\n"
)


def byte_tokenizer(reverse=False):
    """Three special tokens, then one token per byte, then a spare: 260 in all."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet(), reverse=reverse)
    tokens = ["<pad>", "<s>", "</s>", *alphabet, "<spare>"]
    tokenizer = Tokenizer(models.BPE({token: index for index, token in enumerate(tokens)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    special = {"pad_token": "<pad>", "bos_token": "<s>", "eos_token": "</s>"}
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, padding_side="left", **special)


def save_with_tokenizer(model, folder, reverse=False):
    model.save_pretrained(folder)
    byte_tokenizer(reverse).save_pretrained(folder)
    return folder

"""Measures how far we and llama.cpp's server each are from a GGUF file's own values in float32, as a KL divergence.

The server gives only its likeliest tokens at each position. So for both engines, all others count as one token.
"""

import argparse
import json
from pathlib import Path
from urllib.request import Request, urlopen

import torch
from common import machine, table
from server_process import Server

from onlinespec_fast import load_gguf
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.core.cache import Cache
from onlinespec_fast.hf.loading import load_model
from onlinespec_fast.targets import make_target

LIKELIEST = 100


def our_logprobs(target, ids):
    logits = torch.empty(1, ids.shape[1], target.vocabulary, dtype=target.logits_dtype)
    target.forward(ids, Cache.blank(target.layout, ids.shape[1], target.device), logits=logits)
    return logits[0].double().log_softmax(-1)


def their_likeliest(server, tokens):
    """Returns ids and log-probabilities [tokens, LIKELIEST]. Each request adds a token to the server's cached text."""
    rows = []
    for end in range(1, len(tokens) + 1):
        body = json.dumps({"prompt": tokens[:end], "n_predict": 1, "n_probs": LIKELIEST, "grammar": "root ::= [a]"})
        request = Request(
            f"http://127.0.0.1:{server.port}/completion", body.encode(), {"Content-Type": "application/json"}
        )
        with urlopen(request) as response:  # the grammar only keeps it from a token that it would hold back
            rows.append(json.load(response)["completion_probabilities"][0]["top_logprobs"])
    ids = torch.tensor([[each["id"] for each in row] for row in rows])
    return ids, torch.tensor([[each["logprob"] for each in row] for row in rows], dtype=torch.float64)


def divergence(truth, other):
    """Returns each position's KL, given the log-probabilities of the same few tokens."""
    p, q = (torch.cat([each.exp(), (1 - each.exp().sum(1, True)).clamp(min=1e-6)], 1) for each in (truth, other))
    return (p * (p / q).log()).sum(1)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", type=Path, help="a folder with spec_bench.jsonl")
    parser.add_argument("--model", required=True, help="a .gguf file")
    parser.add_argument("--llama-cpp", required=True, help="the path of llama-server")
    parser.add_argument("--texts", type=int, default=12)
    parser.add_argument("--tokens", type=int, default=128)
    parser.add_argument("--log", type=Path, default=Path("bench/results/divergence.log"))
    arguments = parser.parse_args()
    arguments.log.parent.mkdir(parents=True, exist_ok=True)
    (model, tokenizer), exact = load_gguf(arguments.model), load_model(arguments.model, "float32")[0]
    (target := make_target(model)).allocate(arguments.tokens)
    target.cover(arguments.tokens)
    records = read_prompts(arguments.prompts / "spec_bench.jsonl")
    articles = [each.messages[0]["content"] for each in records if each.fields["category"] == "summarization"]
    found = {"ours": [], "llama.cpp": []}
    command = [arguments.llama_cpp, "--model", arguments.model, "--ctx-size", 4096, "--parallel", 1, "--cache-ram", 0]
    with Server([*command, "--threads", torch.get_num_threads()], arguments.log) as server:
        server.wait_until_ready()
        for article in articles[: arguments.texts]:
            # A start that all texts share would be rounded alike in each, so one position's luck would count in all.
            ids = tokenizer(article.removeprefix("Summarize: "), return_tensors="pt").input_ids[:, : arguments.tokens]
            likeliest, theirs = their_likeliest(server, ids[0].tolist())
            truth = exact(ids).logits[0].double().log_softmax(-1).gather(1, likeliest)
            found["ours"].append(divergence(truth, our_logprobs(target, ids).gather(1, likeliest)))
            found["llama.cpp"].append(divergence(truth, theirs))
    rows = [[name, f"{torch.cat(each).mean():.5f}", f"{torch.cat(each).median():.5f}"] for name, each in found.items()]
    print(machine(), table(["KL from the file's values", "Mean, nats a token", "Median"], rows), sep="\n")


if __name__ == "__main__":
    main()

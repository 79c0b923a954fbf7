"""Compares the three step-level methods with the target alone, on questions with numeric answers.

They take turns question by question. Drafting, judging and learning are inside the time.
"""

import argparse
from dataclasses import replace

import torch
from common import add_stream_options, machine, table
from tqdm import tqdm

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model
from onlinespec_fast.reasoning import LlmJudge, LookaheadReasoner
from onlinespec_fast.reasoning.answers import is_correct
from onlinespec_fast.reasoning.judges import RULES, check_judge
from onlinespec_fast.reasoning.lookahead import METHODS, Reasoning


def accepted(results):
    return f"{sum(result.accepted_steps for result in results)}/{sum(result.steps for result in results)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", help="a prompt file with answers; its last questions are used")
    parser.add_argument("draft", nargs="?", help="a distilled small LM; default: SmolLM2, with its own tokenizer")
    add_stream_options(parser, max_new_tokens=256)
    parser.add_argument("--limit", type=int, default=23)
    parser.add_argument("--chunk", type=int, default=8, help="questions per update")
    parser.add_argument("--judge", choices=[*RULES, "target"], default="numbers")
    parser.add_argument("--depth", type=int, default=1, help="steps drafted a round")
    parser.add_argument("--rate", type=float, default=2e-5)
    arguments = parser.parse_args()

    model, tokenizer = load_model(arguments.model or demo_model_file(), "bfloat16")
    judges = RULES | {"target": LlmJudge(model, tokenizer)}
    for name, judge in judges.items():
        print(f"{name}: {check_judge(judge)}", flush=True)
    settings = {"judge": judges[arguments.judge], "depth": arguments.depth, "step_tokens": 64}
    draft, draft_tokenizer = (arguments.draft, None) if arguments.draft else load_model(demo_model_file(), "bfloat16")
    settings["draft_tokenizer"] = draft_tokenizer
    reasoners = {name: LookaheadReasoner(model, tokenizer, draft, method=name, **settings) for name in METHODS}
    for reasoner in reasoners.values():
        reasoner.learner = replace(reasoner.learner, rate=arguments.rate, chunk=arguments.chunk)
    alone = Engine(model, "ngram")

    def target_alone(ids, max_new_tokens, draft_input_ids):
        new, stats = alone.complete(ids, max_new_tokens=max_new_tokens, do_sample=False)
        return Reasoning(new, tokenizer.decode(new, skip_special_tokens=True), seconds=stats.decode_seconds)

    solvers = {"target alone": target_alone} | {name: reasoner.generate for name, reasoner in reasoners.items()}
    prompts, results = read_prompts(arguments.prompts)[-arguments.limit :], {name: [] for name in solvers}
    for prompt in tqdm(prompts, mininterval=30):
        for name, solve in solvers.items():
            ids, draft_ids = (
                encode_prompt(each, prompt.messages) for each in (tokenizer, draft_tokenizer or tokenizer)
            )
            results[name].append(solve(ids, arguments.max_new_tokens, draft_input_ids=draft_ids))

    rows = []
    for name, own in results.items():
        correct = sum(is_correct(r.text, prompt.fields["answer"]) for r, prompt in zip(own, prompts, strict=True))
        speed = sum(len(result.tokens) for result in own) / sum(result.seconds for result in own)
        steps = [accepted(own[: arguments.chunk]), accepted(own[arguments.chunk :])]
        rows.append([name, f"{correct}/{len(own)}", *steps, sum(result.updates for result in own), f"{speed:.1f}"])
    print(machine())
    print(table(["Method", "Correct", "Steps accepted, first chunk", "Later", "Updates", "Tokens/s"], rows))


if __name__ == "__main__":
    with torch.no_grad():
        main()

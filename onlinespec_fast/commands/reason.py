"""Answer with Lookahead Reasoning, which speculates whole steps. This is not lossless."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..chat.encoder import Encoder
from ..engine import Engine
from ..hf.loading import load_model
from ..reasoning import LlmJudge, LookaheadReasoner
from ..reasoning.answers import is_correct
from ..reasoning.judges import RULES, check_judge
from ..reasoning.lookahead import METHODS
from . import options
from .results import appending, finished_results, write_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    options.add_prompt_options(parser, max_new_tokens=512)
    parser.add_argument("--method", choices=METHODS, default="online-lr")
    parser.add_argument("--draft", default="small-lm", help="a model folder, the output of `train`, or small-lm:LAYERS")
    parser.add_argument("--draft-model", metavar="MODEL", help="instead of --draft: any model, with its own tokenizer")
    parser.add_argument("--judge", default="exact", help="exact (default), numbers, target, or a model to ask")
    parser.add_argument("--depth", type=options.positive, default=4, help="steps drafted a round; default: %(default)s")
    parser.add_argument("--step-tokens", type=options.positive, default=100, metavar="N", help="default: %(default)s")
    parser.add_argument(
        "--thinking-budget", type=options.positive, default=1024, metavar="N", help="default: %(default)s"
    )
    options.add_learner_options(parser)
    parser.add_argument("--compare", action="store_true", help="also have the target answer alone, and score both")
    parser.add_argument("--out", type=Path, metavar="FILE", help="JSONL results, resumed if it exists; default: stdout")


def _judge_from(arguments: argparse.Namespace, model: Any, tokenizer: Any) -> Callable[[str, str], bool]:
    if arguments.judge in RULES:
        return RULES[arguments.judge]
    if arguments.judge == "target":
        return LlmJudge(model, tokenizer)
    return LlmJudge(*load_model(arguments.judge, arguments.dtype, arguments.device))


def main(arguments: argparse.Namespace) -> None:
    prompts = options.prompts_from(arguments)
    results = finished_results(arguments.out, prompts)
    model, tokenizer = options.model_from(arguments)
    encoded = options.encode_all(prompts, tokenizer, model.config, arguments.max_new_tokens)
    settings = {name: getattr(arguments, name) for name in ("method", "depth", "step_tokens", "thinking_budget")}
    draft, own = arguments.draft, None
    if arguments.draft_model:
        draft, own = load_model(arguments.draft_model, arguments.dtype, arguments.device)
    reasoner = LookaheadReasoner(model, tokenizer, draft, draft_tokenizer=own, **settings)
    reasoner.learner = replace(reasoner.learner, **options.learner_settings(arguments))
    reasoner.judge = _judge_from(arguments, model, tokenizer)  # last, so that bad settings do not wait for its model
    if arguments.judge != "exact":
        print(check_judge(reasoner.judge), file=sys.stderr)
    alone = Engine(model, "ngram") if arguments.compare else None

    done = len(results)
    with appending(arguments.out) as out:
        for prompt, ids in tqdm(list(zip(prompts, encoded, strict=True))[done:], total=len(prompts), initial=done):
            draft_ids = None if own is None else options.encode(prompt, Encoder(own, None), 0)
            reasoning = reasoner.generate(ids, arguments.max_new_tokens, draft_input_ids=draft_ids)
            result: dict[str, Any] = {"prompt": prompt.text, "text": reasoning.text} | prompt.identity
            result |= asdict(reasoning) | {"tokens": len(reasoning.tokens)}
            if alone is not None:
                new, stats = alone.complete(ids, max_new_tokens=arguments.max_new_tokens, do_sample=False)
                result |= {"target_text": tokenizer.decode(new, skip_special_tokens=True), "target": stats.summary()}
            if "answer" in prompt.fields:
                texts = {key: result[key] for key in ("text", "target_text") if key in result}
                result |= {
                    key.replace("text", "correct"): is_correct(text, prompt.fields["answer"])
                    for key, text in texts.items()
                }
            results.append(result)
            write_result(out, result)

    accepted, steps = (sum(result.get(key, 0) for result in results) for key in ("accepted_steps", "steps"))
    print(f"{accepted} of {steps} steps came from the draft", file=sys.stderr)
    for key, who in (("correct", arguments.method), ("target_correct", "the target alone")):
        if scores := [result[key] for result in results if key in result]:
            print(f"{who}: {sum(scores)} of {len(scores)} answers correct", file=sys.stderr)

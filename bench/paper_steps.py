"""The paper's step-level experiment: LR, OSD-LR and Online-LR on questions with numeric answers."""

import sys
import time
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from common import kept, machine
from safetensors.torch import load_file, save_file
from tqdm import tqdm

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.hf.loading import encode_prompt, load_model
from onlinespec_fast.reasoning import LlmJudge, LookaheadReasoner
from onlinespec_fast.reasoning.answers import is_correct
from onlinespec_fast.reasoning.judges import check_judge, same_numbers
from onlinespec_fast.reasoning.lookahead import METHODS, Reasoning
from onlinespec_fast.reasoning.preferences import Pair

LEARNING = METHODS[1:]
RATES = {"lr": [None], "osd-lr": [5e-5, 2.5e-4], "online-lr": [1e-5, 5e-5]}
DEPTH = 1  # on a CPU every further step in a round is one more row for the target to write, and is seldom reached
COUNTERS = ("accepted_steps", "rejected_steps", "seconds")


@dataclass(frozen=True)
class Sizes:
    chunks: int = 3
    chunk: int = 25  # questions between updates
    trial: int = 40  # questions that judge a rate, after one chunk has been learned
    new_tokens: int = 256
    step_tokens: int = 100


@dataclass(frozen=True)
class Experiment:
    """The stream is the file's first questions, and the trials take its last.

    Before each chunk, a draft learns from the one before. Before the first, it learns from the trials' chunk.
    """

    target: str
    draft: str
    file: Path
    work: Path
    sizes: Sizes

    @cached_property
    def _models(self):
        return *load_model(self.target, None), load_model(self.draft, "bfloat16")[0]

    @cached_property
    def _questions(self):
        """Pairs of token ids and the right answer."""
        prompts, sizes = read_prompts(self.file), self.sizes
        if len(prompts) < (needed := (sizes.chunks + 1) * sizes.chunk + sizes.trial):
            raise ValueError(f"{self.file} needs at least {needed} questions")
        return [(encode_prompt(self._models[1], each.messages), each.fields["answer"]) for each in prompts]

    def _reasoner(self, method, rate=None):
        settings = {"judge": same_numbers, "depth": DEPTH, "step_tokens": self.sizes.step_tokens}
        reasoner = LookaheadReasoner(*self._models, method=method, **settings)
        reasoner.learner = replace(reasoner.learner, rate=rate, chunk=sys.maxsize)  # `_learn` makes the updates
        return reasoner

    def _trial_answers(self):
        """Returns the prompt and the target's own answer, for each of the trials' questions."""
        prompts = [ids for ids, _ in self._questions[-self.sizes.chunk - self.sizes.trial :]]
        answers = Engine(self._models[0], "none").map(prompts, max_new_tokens=self.sizes.new_tokens, do_sample=False)
        return [(ids[0].tolist(), new) for ids, (new, _) in zip(prompts, answers, strict=True)]

    def _attempts(self, reasoner, answers):
        """Has the draft write every step of the target's answers, and returns each Pair with the judge's verdict."""
        language, attempts = reasoner._language, []
        for prompt, answer in answers:
            steps = [[]]
            for token in answer:
                if reasoner.separator in language.text(steps[-1]) or len(steps[-1]) == reasoner.step_tokens:
                    steps.append([])
                steps[-1].append(token)
            written = [[token for step in steps[:index] for token in step] for index in range(len(steps))]
            contexts = [prompt + each for each in written]
            drafts = reasoner._next_steps(reasoner._drafter, language, contexts, len(answer), {"do_sample": False})
            for before, step, draft in zip(written, steps, drafts, strict=True):
                attempts.append((Pair(prompt + before, step, draft), reasoner._accepts(before, draft, step)))
        return attempts

    def _pairs_before(self, reasoner, index):
        if index:
            return kept(self.work, f"chunk-{index - 1}", None)["pairs"][reasoner.method]
        answers = kept(self.work, "answers", self._trial_answers)[: self.sizes.chunk]
        attempts = kept(self.work, "attempts", partial(self._attempts, reasoner, answers))
        return [pair for pair, is_accepted in attempts if not is_accepted]

    def _learn(self, reasoner, index):
        """Makes the update that comes before a chunk, or loads its result. Returns the seconds that it took."""
        name, student = f"{reasoner.method}-{reasoner.learner.rate}-{index}", reasoner.student

        def compute():
            reasoner._pairs = [Pair(*pair) for pair in self._pairs_before(reasoner, index)]
            started = time.perf_counter()
            reasoner._update()
            seconds = round(time.perf_counter() - started, 1)
            save_file({"weights": student.flat}, self.work / f"{name}.safetensors")
            return seconds

        seconds = kept(self.work, name, compute)
        student.flat.copy_(load_file(self.work / f"{name}.safetensors")["weights"])
        student.publish()
        return seconds

    def _trial(self, method, rate):
        """Returns the steps accepted and judged, after one update. The target's answers stand in for the target."""
        answers, reasoner = kept(self.work, "answers", self._trial_answers), self._reasoner(method, rate)
        if method in LEARNING:
            self._learn(reasoner, 0)
        verdicts = [is_accepted for _, is_accepted in self._attempts(reasoner, answers[self.sizes.chunk :])]
        return sum(verdicts), len(verdicts)

    def trials(self):
        """Returns each method's (rate, steps accepted, steps judged), and how two judges do on the known pairs."""
        result = {
            method: [
                (rate, *kept(self.work, f"trial-{method}-{rate}", partial(self._trial, method, rate))) for rate in rates
            ]
            for method, rates in RATES.items()
        }
        judges = {"numbers": same_numbers, "target": LlmJudge(*self._models[:2])}
        return {"methods": result, "judges": {name: check_judge(judge) for name, judge in judges.items()}}

    def _alone(self, model):
        """Answers with n-gram speculation, as a reasoner's two models write their steps."""
        engine, tokenizer = Engine(model, "ngram"), self._models[1]

        def solve(ids, max_new_tokens):
            new, stats = engine.complete(ids, max_new_tokens=max_new_tokens, do_sample=False)
            return Reasoning(new, tokenizer.decode(new, skip_special_tokens=True), seconds=stats.decode_seconds)

        return solve

    def _chunk(self, index, reasoners, solvers):
        """Has all take turns on a chunk's questions. Returns their counters, and the steps that were rejected."""
        results, size = {name: [] for name in solvers}, self.sizes.chunk
        for ids, answer in tqdm(self._questions[index * size :][:size], mininterval=60):
            for name, solve in solvers.items():
                own = solve(ids, self.sizes.new_tokens)
                scores = {"tokens": len(own.tokens), "correct": int(is_correct(own.text, answer))}
                results[name].append(scores | {counter: round(getattr(own, counter), 3) for counter in COUNTERS})
        return {"solvers": results, "pairs": {method: reasoners[method]._pairs for method in LEARNING}}

    def run(self, trials):
        """Returns each solver's counters by question, each of which bears an equal part of the update before it."""
        rates = {method: max(own, key=lambda trial: trial[1])[0] for method, own in trials["methods"].items()}
        reasoners = {method: self._reasoner(method, rate) for method, rate in rates.items()}
        solvers = {"target": self._alone(self._models[0]), "draft": self._alone(self._models[2])}
        solvers |= {method: reasoner.generate for method, reasoner in reasoners.items()}
        questions = {name: [] for name in solvers}
        for index in range(self.sizes.chunks):
            learning = {method: self._learn(reasoners[method], index) / self.sizes.chunk for method in LEARNING}
            chunk = kept(self.work, f"chunk-{index}", partial(self._chunk, index, reasoners, solvers))
            for name, own in chunk["solvers"].items():
                questions[name] += [each | {"learn_seconds": round(learning.get(name, 0), 3)} for each in own]
        columns = {name: {key: [each[key] for each in own] for key in own[0]} for name, own in questions.items()}
        return {"machine": machine(), "rates": rates, "solvers": columns}

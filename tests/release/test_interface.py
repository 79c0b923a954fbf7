"""Every import, argument and flag that commit c7b6c6c documents. Add to this file; never change what it asks."""

import argparse
import inspect
from importlib import import_module

import pytest
import torch
from onlinespec_fast.state import StateError
from prometheus_client import CollectorRegistry

import onlinespec_kernels
from onlinespec_fast import Engine, accelerate
from onlinespec_fast.cli import main
from onlinespec_fast.drafters import DynamicShape, Eagle, Eagle2, Eagle3, Hydra, Ngram, SmallLm, StaticShape, Union
from onlinespec_fast.learners import Ensemble, Ogd, Optimistic, OptimisticEnsemble, Osd
from onlinespec_fast.metrics import Metrics
from tiny import Oracle, prompt, tiny_model

CACHE = "keys values lengths ancestors"
SCHEDULE = "rate optimizer clip radius weight_decay loss rejected_only chunk epochs replay budget"
ENSEMBLE = f"{SCHEDULE} members ratio sensitivity discount regroup"
# Parameters in their released order. Those after * go by keyword.
SIGNATURES = {
    "onlinespec_fast:Engine": "model drafter learner state_dir * method nodes draft_length graphs reuse_prefix "
    "learn_on",
    "onlinespec_fast:Engine.complete": "self input_ids",
    "onlinespec_fast:Engine.warm_up": "self batch_size max_length",
    "onlinespec_fast:Engine.save": "self path",
    "onlinespec_fast.drafters:DynamicShape": "depth width children",
    "onlinespec_fast.drafters:StaticShape": "children",
    "onlinespec_fast.drafters:Eagle3": "shape vocabulary_size seed",
    "onlinespec_fast.drafters:Ngram": "entries",
    "onlinespec_fast.drafters:SmallLm": "model depth layers",
    "onlinespec_fast.drafters:Union": "parts",
    **{f"onlinespec_fast.learners:{name}": SCHEDULE for name in ("Ogd", "Osd", "Optimistic")},
    **{f"onlinespec_fast.learners:{name}": ENSEMBLE for name in ("Ensemble", "OptimisticEnsemble")},
    "onlinespec_fast.models:load_model": "name dtype device",
    "onlinespec_fast.prompts:read_prompts": "path encoding",
    "onlinespec_fast.stats:Tally": "requests tokens rounds",
    "onlinespec_fast.reasoning:LlmJudge": "model tokenizer",
    "onlinespec_fast.reasoning:LookaheadReasoner": "model tokenizer draft * method judge learner beta depth "
    "step_tokens separator thinking_budget token_drafter",
    "onlinespec_fast.reasoning:LookaheadReasoner.generate": "self input_ids max_new_tokens",
    "onlinespec_fast.replicas:Replicas": "model replicas * address dtype device learn_on threads state_dir "
    "sync_seconds save_seconds",
    "onlinespec_fast.replicas:Replicas.complete": "self input_ids",
    "onlinespec_fast.replicas:Replicas.map": "self prompts",
    "onlinespec_fast.replicas:start_local_ray": "cpus",
    "onlinespec_kernels:Distillation": "loss row_losses acceptance",
    "onlinespec_kernels:KVCache": "entries lengths",
    "onlinespec_kernels:KVCache.allocate": "layers batch kv_heads capacity head_size dtype device",
    "onlinespec_kernels:KVCache.commit": "self path counts",
    "onlinespec_kernels:KVCache.layer": "self index",
    "onlinespec_kernels:KVCache.rows": "self rows",
    "onlinespec_kernels:Sampling": "temperature top_k top_p seeds",
    "onlinespec_kernels:Sampling.create": "batch device * temperature top_k top_p seed",
    "onlinespec_kernels:Verdict": "packed",
    "onlinespec_kernels:commit_path": "entries lengths path counts",
    "onlinespec_kernels:descend": "weights grad hyperparameters moments ahead",
    "onlinespec_kernels:distill_loss": "logits target weights",
    "onlinespec_kernels:linear": "x weight bias * out",
    "onlinespec_kernels:linear_distill_loss": "hidden head target weights * bias",
    "onlinespec_kernels:loss_and_grad": "logits target weights * grad",
    "onlinespec_kernels:rms_norm": "x weight eps residual * out",
    "onlinespec_kernels:rope_and_cache": f"query key value cos sin {CACHE}",
    "onlinespec_kernels:swiglu": "gate up * out",
    "onlinespec_kernels:top_tokens": "logits k",
    "onlinespec_kernels:tree_ancestors": "parents",
    "onlinespec_kernels:tree_attention": f"query {CACHE} * scale window out",
    "onlinespec_kernels:use_backend": "name instruction_set",
    "onlinespec_kernels:verify_chain": "logits tokens draft_probs sampling positions",
    "onlinespec_kernels:verify_tree": "logits tokens parents sampling positions",
}
MODEL = "--model m --dtype bf16 --device cpu"
PROMPTS = "--prompts p --encoding cp1252 --limit 1 --max-new-tokens 1"
LEARNER = "--rate 0.1 --chunk 1 --epochs 1"
COMMANDS = [
    f"run {MODEL} {PROMPTS} {LEARNER} --method osd --drafter d --learner ogd --nodes 2 --draft-length auto "
    "--learn-on cpu --state-dir s --no-graphs --temperature 1 --out o --metrics f --replicas 2 --ray-address a",
    "run --model m --prompts p --draft-length 3 --profile",
    "run --model m --prompts p --profile trace.json",
    "demo --limit 1 --max-new-tokens 1",
    f"train {MODEL} {PROMPTS} --drafter d --rate 0.1 --passes 1 --out o",
    "report a b --chunk 1 --out o",
    *(f"export {MODEL} --state-dir s --format {kind} --out o" for kind in ("sglang", "speculators", "safeailab")),
    *(f"reason --model m --prompts p --method {method}" for method in ("lr", "osd-lr", "online-lr")),
    f"reason {MODEL} {PROMPTS} {LEARNER} --draft d --judge j --depth 1 --step-tokens 1 --thinking-budget 1 "
    "--compare --out o",
    "doctor --device cpu",
]
DRAFTERS = "auto ngram eagle eagle2 eagle3 hydra small-lm small-lm:1 hydra+ngram ucb exp3 ucb:eagle,ngram none"
LEARNERS = "auto ogd osd optimistic ensemble optimistic-ensemble none"
METHODS = "vanilla-sd osd hydra osd-hydra opt-hydra ens-hydra eagle osd-eagle ens-eagle eagle3 osd-eagle3 ens-eagle3"
STATISTICS = "tokens rounds accepted_length tokens_per_second acceptance_rate regret draft_length cost_ratio "
STATISTICS += "length_bounds speedup_bounds"
METRICS = "requests tokens rounds accepted_tokens rejections updates regret_nats decode_seconds draft_seconds "
METRICS += "verify_seconds learn_seconds accepted_length weights_version learner_up dropped_requests"


class OwnLearner:
    def update(self, weights, gradient):
        weights -= 0.01 * gradient


@pytest.fixture(scope="module")
def model():
    return tiny_model()


@pytest.fixture(scope="module")
def plain(model):
    return model.generate(prompt(), max_new_tokens=4)


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    module, path = name.split(":")
    function = import_module(module)
    for part in path.split("."):
        function = getattr(function, part)
    positional, _, keywords = (part.split() for part in SIGNATURES[name].partition("*"))
    signature = inspect.signature(function)
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(keywords))


def test_every_released_kernel_is_exported():
    released = {name.split(":")[1].split(".")[0] for name in SIGNATURES if name.startswith("onlinespec_kernels")}
    assert released <= set(onlinespec_kernels.__all__)


@pytest.mark.parametrize("line", COMMANDS)
def test_flags(monkeypatch, line):
    calls = []
    monkeypatch.setattr(f"onlinespec_fast.commands.{line.split()[0]}.main", calls.append)
    assert main(line.split()) == 0
    assert [type(call) for call in calls] == [argparse.Namespace]


@pytest.mark.parametrize(
    "arguments",
    [
        *({"drafter": name} for name in DRAFTERS.split()),
        *({"drafter": "eagle", "learner": name} for name in LEARNERS.split()),
        *({"method": name} for name in METHODS.split()),
        {"drafter": Eagle3(DynamicShape(depth=6, width=10, children=10), vocabulary_size=32000, unroll=7)},
        {"drafter": Union([Eagle(StaticShape({(): 2})), Eagle2(), Hydra(), Ngram(entries=64)])},
        {"drafter": SmallLm(layers=1, depth=2), "learner": OwnLearner()},
        {"drafter": tiny_model(seed=1), "learner": Osd(optimizer="sgd", clip=None, radius=99.0, loss="ce")},
        {"drafter": Oracle(prompt()), "nodes": 64, "draft_length": 3, "graphs": False, "reuse_prefix": True},
        {"learner": Ogd(rate=0.1, optimizer="momentum", weight_decay=0.1, chunk=2, epochs=2, replay=0, budget=None)},
        {"learner": Ensemble(members=2, ratio=3, sensitivity=1, discount=0.9, regroup=True), "reuse_prefix": False},
        {"learner": Optimistic(), "draft_length": "auto"},
        {"learner": OptimisticEnsemble(), "learn_on": "cpu"},
    ],
    ids=lambda arguments: "-".join(
        each if isinstance(each, str) else type(each).__name__ for each in arguments.values()
    ),
)
def test_engine_arguments(model, plain, arguments):
    with Engine(model, **arguments) as engine:
        assert torch.equal(engine.generate(prompt(), max_new_tokens=4), plain)
    assert engine.stats.tokens == 4


def test_an_engines_life(model, plain, tmp_path):
    with accelerate(model, "auto", "auto", tmp_path / "state", learn_on="cpu") as engine:
        engine.warm_up(batch_size=1, max_length=64)
        assert torch.equal(model.generate(prompt(), max_new_tokens=4, learn=False), plain)
        tokens, tally = engine.complete(prompt(), max_new_tokens=4)
        assert tokens == plain[0, -4:].tolist()
        for stats in (engine.stats, engine.stats.chunks[0], tally):
            assert all(getattr(stats, name) is not None for name in STATISTICS.split())
        engine.save()
        assert (engine.background.version, engine.background.dropped, engine.background.error) == (1, 0, None)
        CollectorRegistry().register(Metrics(engine))
        assert all(f"onlinespec_{name}" in Metrics(engine).text() for name in METRICS.split())
        with pytest.raises(StateError):
            Engine(model, state_dir=tmp_path / "state")
        engine.reset()
        assert engine.stats.tokens == 0
    assert "generate" not in vars(model)


def test_a_closed_engine_still_answers(model):
    with Engine(model, "ngram", nodes=8) as engine:
        tokens, cold = engine.complete(prompt(), max_new_tokens=20)
    again, warm = engine.complete(prompt(), max_new_tokens=20)
    assert (again, engine.stats.requests) == (tokens, 2)
    assert warm.rounds < cold.rounds / 2


def test_a_closed_engine_saves_what_it_had_learned(model, tmp_path):
    with Engine(model, "ngram", nodes=8) as engine:
        cold = engine.complete(prompt(), max_new_tokens=20)[1]
    engine.save(tmp_path)
    assert Engine(model, tmp_path, nodes=8).complete(prompt(), max_new_tokens=20)[1].rounds < cold.rounds / 2

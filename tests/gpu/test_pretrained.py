"""What a GPU demands of a pretrained drafter, checked without one."""

import pytest
import torch
from abstract import abstract_gpu
from test_capture_safety import history
from traffic import HostData, Traffic

from families import model_of
from onlinespec_fast import Engine
from onlinespec_fast.core.sequence import SamplingParams, Sequence
from onlinespec_fast.drafters import Pretrained
from onlinespec_fast.drafters.pretrained.steps import Steps
from onlinespec_fast.learners import Ogd
from onlinespec_fast.runtime.graphs import TapeGraphs
from onlinespec_kernels import use_backend
from tiny import prompt, tiny_model
from tiny_heads import AssistantOracle, DFlashOracle, MtpOracle, SiblingOracle, check_drafts, drafts_of

KINDS = ["sibling", "recurrent", "mtp", "assistant", "dflash"]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def case(kind, folder):
    """Returns a target, its drafter and that drafter's oracle."""
    if kind in ("sibling", "recurrent"):
        sibling = model_of("llama" if kind == "sibling" else "lfm2", seed=1)
        return tiny_model(), Pretrained(sibling, vocabulary_size=32), SiblingOracle(sibling)
    if kind == "mtp":
        oracle = MtpOracle(model_of("qwen3.5", num_hidden_layers=1, layer_types=["full_attention"]))
    else:
        oracle = AssistantOracle(model_of("gemma4")) if kind == "assistant" else DFlashOracle(tiny_model(), (0, 1))
    return oracle.target, Pretrained(oracle.save(folder), kind), oracle


@pytest.mark.parametrize("kind", KINDS)
def test_graphs_read_nothing_and_a_step_makes_one_upload_and_one_read(monkeypatch, tmp_path, kind):
    (model, drafter, _), traffic, steps, step = case(kind, tmp_path), Traffic(), [], Steps.run

    def noted(*arguments):
        traffic.transfers.clear()
        found = step(*arguments)
        steps.append(list(traffic.transfers))
        return found

    monkeypatch.setattr(Steps, "run", noted)
    with abstract_gpu(monkeypatch) as (launches, graphs), traffic:
        engine = Engine(model.to("meta"), drafter, nodes=8, reuse_prefix=False)
        engine.warm_up(batch_size=2)
        captured, sequences = (
            len(graphs),
            [Sequence(prompt(40, seed)[0].tolist(), SamplingParams(6)) for seed in (0, 1)],
        )
        steps.clear()
        with HostData(traffic.transfers):
            engine.core.scheduler.add(sequences)
            engine.core.step_until(lambda: all(each.is_finished for each in sequences))
    assert {"step", "learn"} <= graphs.phases()
    assert launches
    assert len(graphs) == captured
    assert steps == [["upload", "read"]] * len(steps) != []


@pytest.mark.parametrize("kind", KINDS)
def test_replay_on_later_rounds_equals_eager(monkeypatch, tmp_path, kind):
    (model, drafter, _), learner, graphs = case(kind, tmp_path), Ogd(budget=None, rate=5e-3), TapeGraphs()
    eager = history(Engine(model, drafter, learner, nodes=8, graphs=False))
    monkeypatch.setattr("onlinespec_fast.engine_core.model_monitor.make_graphs", lambda device, enabled: graphs)
    monkeypatch.setattr("onlinespec_fast.learners.learning.Graphs", lambda: graphs)
    torch.testing.assert_close(history(Engine(model, drafter, learner, nodes=8)), eager, atol=0, rtol=0)


@pytest.mark.parametrize("kind", ["sibling", "mtp", "assistant", "dflash"])
def test_drafts_on_triton_equal_the_oracle_s(tmp_path, kind):
    model, drafter, oracle = case(kind, tmp_path)
    model, text = model.to(DEVICE), prompt(4).to(DEVICE)
    with use_backend("triton"):
        engine = Engine(model, drafter, "none", nodes=6, memory_limit="4MiB", reuse_prefix=False)
        drafts = drafts_of(engine, lambda: engine.complete(text, max_new_tokens=2))
    model.cpu()
    check_drafts(drafts, oracle, depths={0, 1})

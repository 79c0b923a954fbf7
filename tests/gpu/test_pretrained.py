"""What a GPU demands of a pretrained drafter, checked without one."""

import pytest
import torch
from abstract import abstract_gpu
from test_capture_safety import history
from traffic import HostData, Traffic

from families import model_of
from onlinespec_fast import Engine
from onlinespec_fast.core.feedback import Labels
from onlinespec_fast.core.sequence import SamplingParams, Sequence
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import Pretrained
from onlinespec_fast.drafters.pretrained.host_search import HostSearch
from onlinespec_fast.learners import Ogd
from onlinespec_fast.runtime.graphs import TapeGraphs
from onlinespec_kernels import use_backend
from tiny import decode, prompt, tiny_model
from tiny_heads import AssistantOracle, DFlashOracle, MtpOracle, SiblingOracle, check_drafts, device_drafts_of

KINDS = ["sibling", "recurrent", "mtp", "assistant", "dflash"]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def case(kind, folder, search="device"):
    """Returns a target, its drafter and that drafter's oracle."""
    if kind in ("sibling", "recurrent"):
        sibling = model_of("llama" if kind == "sibling" else "lfm2", seed=1)
        return tiny_model(), Pretrained(sibling, vocabulary_size=32, search=search), SiblingOracle(sibling)
    if kind == "mtp":
        oracle = MtpOracle(model_of("qwen3.5", num_hidden_layers=1, layer_types=["full_attention"]))
    else:
        oracle = AssistantOracle(model_of("gemma4")) if kind == "assistant" else DFlashOracle(tiny_model(), (0, 1))
    return oracle.target, Pretrained(oracle.save(folder), kind, search=search), oracle


@pytest.mark.parametrize("kind", KINDS)
def test_a_round_makes_one_read_and_learning_is_captured(monkeypatch, tmp_path, kind):
    (model, drafter, _), traffic, rounds, one_round = case(kind, tmp_path, search=None), Traffic(), [], Decoder.round

    def noted(*arguments):
        traffic.transfers.clear()
        failed = one_round(*arguments)
        rounds.append(list(traffic.transfers))
        return failed

    monkeypatch.setattr(Decoder, "round", noted)
    with abstract_gpu(monkeypatch) as (launches, graphs), traffic:
        engine = Engine(model.to("meta"), drafter, nodes=8, reuse_prefix=False)
        engine.warm_up(batch_size=2)
        captured, params = len(graphs), SamplingParams(6, temperature=0.7)
        sequences = [Sequence(prompt(40, seed)[0].tolist(), params, labels=Labels()) for seed in (0, 1)]
        with HostData(traffic.transfers):
            engine.core.scheduler.add(sequences)
            engine.core.step_until(lambda: all(each.is_finished for each in sequences))
    assert {"step", "learn"} <= graphs.phases()
    assert {"_foresee_kernel", "_gradient_kernel"} <= {kernel.fn.__name__ for kernel, _, _ in launches}
    assert len(graphs) == captured
    fills = kind in ("recurrent", "mtp", "dflash")  # their caches take the last round's tokens in a pass of its own
    assert rounds[1:] == [["upload"] * (1 + fills) + ["read"]] * 5


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_of_the_hosts_search_makes_one_upload_and_one_read(monkeypatch, tmp_path, kind):
    (model, drafter, _), traffic, steps, step = case(kind, tmp_path, "host"), Traffic(), [], HostSearch.run

    def noted(*arguments):
        traffic.transfers.clear()
        found = step(*arguments)
        steps.append(list(traffic.transfers))
        return found

    monkeypatch.setattr(HostSearch, "run", noted)
    with abstract_gpu(monkeypatch) as (_, graphs), traffic:
        engine = Engine(model.to("meta"), drafter, "none", nodes=8, reuse_prefix=False)
        engine.warm_up(batch_size=2)
        captured = len(graphs)
        with HostData(traffic.transfers):
            decode(engine, [Sequence(prompt(40, seed)[0].tolist(), SamplingParams(6)) for seed in (0, 1)])
    assert len(graphs) == captured
    assert steps == [["upload", "read"]] * len(steps) != []


@pytest.mark.parametrize("search", ["host", "device"])
@pytest.mark.parametrize("kind", KINDS)
def test_replay_on_later_rounds_equals_eager(monkeypatch, tmp_path, kind, search):
    (model, drafter, _), learner, graphs = case(kind, tmp_path, search), Ogd(budget=None, rate=5e-3), TapeGraphs()
    eager = history(Engine(model, drafter, learner, nodes=8, graphs=False))
    monkeypatch.setattr("onlinespec_fast.engine_core.model_monitor.make_graphs", lambda device, enabled: graphs)
    monkeypatch.setattr("onlinespec_fast.learners.learning.Graphs", lambda: graphs)
    torch.testing.assert_close(history(Engine(model, drafter, learner, nodes=8)), eager, atol=0, rtol=0)


@pytest.mark.parametrize("kind", ["sibling", "mtp", "assistant", "dflash"])
def test_drafts_on_triton_equal_the_oracle_s(tmp_path, kind):
    model, drafter, oracle = case(kind, tmp_path)
    model, text = model.to(DEVICE), prompt(4).to(DEVICE)
    with use_backend("triton"):
        engine = Engine(model, drafter, "none", nodes=6, draft_length=2, memory_limit="4MiB", reuse_prefix=False)
        drafts = device_drafts_of(engine, lambda: engine.complete(text, max_new_tokens=1))
    model.cpu()
    check_drafts(drafts, oracle, depths={0, 1})

"""What a CUDA graph demands of a region, checked without a GPU."""

from functools import partial

import pytest
import torch
from abstract import abstract_gpu
from peft import LoraConfig, get_peft_model
from simulated_cuda import SimulatedCuda

from families import model_of
from onlinespec_fast import Engine
from onlinespec_fast.drafters import DRAFTERS, Eagle3
from onlinespec_fast.learners import LEARNERS, Ogd, stepper
from onlinespec_fast.methods import METHODS
from onlinespec_fast.runtime.graphs import CudaGraphs, TapeGraphs
from onlinespec_fast.runtime.tape import CaptureError
from tiny import episode_of, left_padded, prompt, tiny_model

# Each drafter meets a learner, and each learner a drafter of either kind. Of the paper's other pairs, those with
# `none` or `osd` are left out, since these two ask nothing of a drafter that `ogd` does not.
CASES = sorted(
    {
        *((drafter, "ogd") for drafter in DRAFTERS if drafter != "auto"),
        *((drafter, name) for drafter in ("eagle3", "blend") for name in LEARNERS if name != "auto"),
        *(tuple(method) for method in METHODS.values() if method.learner not in ("none", "osd")),
    }
)


def unbudgeted(learner):
    """Steps that depend on the clock would differ between two runs."""
    return "none" if learner == "none" else LEARNERS[learner](budget=None, rate=5e-3)


def check_abstractly(monkeypatch, drafter, learner, nodes):
    with abstract_gpu(monkeypatch) as (launches, graphs):
        engine = Engine(tiny_model().to("meta"), drafter, learner, nodes=nodes)
        engine.warm_up(batch_size=2)
    learns = {"learn"} if engine.core.learning.trainers else set()
    assert graphs.phases() - {"draft"} == {"verify", "rollback", "checksums"} | learns
    assert "draft" in graphs.phases() or engine.drafter.host_parts == [engine.drafter]
    assert launches


@pytest.mark.parametrize("drafter", ["blend", "hydra", "eagle", "eagle3", "small-lm:1", "sibling"])
def test_a_gradient_that_overwrites_the_rounded_weights_is_the_same(monkeypatch, drafter):
    """A GPU's step keeps both in one bfloat16 vector."""
    monkeypatch.setattr(stepper, "training_dtype", lambda device: torch.bfloat16)
    engine = Engine(tiny_model(), tiny_model(seed=1) if drafter == "sibling" else drafter, nodes=8)
    (trainer,), episode = engine.core.learning.trainers, episode_of(engine)
    (student := trainer.student).absorb(episode)
    loss, flat = partial(student.loss, window=trainer._sampler.plan([episode])[0][0]()), student.flat * 1.1
    shared, apart = (torch.zeros_like(flat, dtype=dtype) for dtype in (torch.bfloat16, torch.float32))
    for gradient in (shared, apart):
        stepper.make_objective(student, loss, gradient)(flat)
    assert apart.any()
    assert torch.equal(shared.float(), apart)


def history(engine):
    """Tokens, passes and weights after each of several requests of differing sizes."""
    steps = []
    for seed, lengths in enumerate([(9,), (9,), (14,), (5, 12), (9, 3), (9,)]):
        inputs = left_padded(*(prompt(length, seed=length) for length in lengths))
        torch.manual_seed(seed)
        output = engine.generate(**inputs, max_new_tokens=20, do_sample=seed % 3 == 2)
        steps.append((output, engine.stats.rounds, [student.flat.clone() for student in engine.drafter.students]))
    return steps


def check_replay(monkeypatch, make_drafter, learner, graphs):
    eager = history(Engine(tiny_model(), make_drafter(), learner, nodes=8, graphs=False))
    monkeypatch.setattr("onlinespec_fast.engine_core.model_monitor.make_graphs", lambda device, enabled: graphs)
    monkeypatch.setattr("onlinespec_fast.learners.learning.Graphs", lambda: graphs)  # updates too, as on a GPU
    engine = Engine(tiny_model(), make_drafter(), learner, nodes=8, memory_limit="1MiB")
    torch.testing.assert_close(history(engine), eager, atol=0, rtol=0)
    assert len(graphs) < engine.stats.rounds / 3


# The controller's many tree sizes take long and do not concern a learner, so each drafter meets them once.
@pytest.mark.parametrize(("drafter", "learner"), CASES)
def test_graphs_read_nothing_and_stay_on_the_device(monkeypatch, drafter, learner):
    check_abstractly(monkeypatch, drafter, learner, nodes=None if learner == "ogd" else 16)


@pytest.mark.parametrize(("drafter", "learner"), CASES)
def test_replay_on_later_rounds_equals_eager(monkeypatch, drafter, learner):
    check_replay(monkeypatch, lambda: drafter, unbudgeted(learner), TapeGraphs())


@pytest.mark.parametrize("name", ["qwen3.5", "lfm2", "gemma4", "granite", "olmo2", "phi3", "ministral3"])
def test_other_families_with_a_lora_can_be_captured_and_replayed(monkeypatch, name):
    model = get_peft_model(model_of(name), LoraConfig(target_modules="all-linear", init_lora_weights=False)).eval()
    replayed, eager = (history(Engine(model, "ngram", nodes=8, graphs=graphs)) for graphs in (True, False))
    torch.testing.assert_close(replayed, eager, atol=0, rtol=0)
    with abstract_gpu(monkeypatch) as (_, graphs):
        Engine(model.to("meta"), "ngram", nodes=16).warm_up(batch_size=2)
    assert {"verify", "rollback"} <= graphs.phases()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x: x.sum().item(), "back to the host"),
        (lambda x: bool(x.any()), "back to the host"),
        (lambda x: x.tolist(), "on cpu|meta tensor"),
        (lambda x: x[x > 0], "depends on the data"),
        (lambda x: x.nonzero(), "depends on the data"),
        (lambda x: x.flatten()[torch.tensor([0])], "on cpu"),
        (lambda x: torch.arange(3), "on cpu"),
    ],
    ids=["item", "branch", "tolist", "mask", "nonzero", "host-index", "host-tensor"],
)
@pytest.mark.parametrize("place", ["drafter", "learner"])
def test_a_planted_fault_is_caught(monkeypatch, fault, message, place):
    class FaultyDrafter(Eagle3):
        def propose(self, batch):
            fault(batch.lengths)
            return super().propose(batch)

    class FaultyLearner(Ogd):
        def step(self, weights, *arguments):
            fault(weights)
            return super().step(weights, *arguments)

    choices = (FaultyDrafter(), "ogd") if place == "drafter" else ("eagle3", FaultyLearner())
    with pytest.raises((CaptureError, NotImplementedError), match=message):
        check_abstractly(monkeypatch, *choices, nodes=16)


class FrozenLength(Eagle3):
    def propose(self, batch):
        tree = super().propose(batch)
        return tree._replace(tokens=tree.tokens * (batch.sequences[0].length % 2))


class ReboundWeights(Eagle3):
    def publish(self):
        self.place(self.flat.device, self.flat.dtype)
        self.layer = self.block(self.weights)


class HostCounter(Ogd):
    count = 0

    def step(self, weights, *arguments):
        self.count += 1
        weights *= 1 - 0.01 / self.count
        return super().step(weights, *arguments)


@pytest.mark.parametrize(("drafter", "learner"), [(FrozenLength, Ogd), (ReboundWeights, Ogd), (Eagle3, HostCounter)])
def test_a_planted_stale_value_is_caught(monkeypatch, drafter, learner):
    with pytest.raises(AssertionError, match="not equal"):
        check_replay(monkeypatch, drafter, learner(budget=None, rate=5e-3, epochs=8), TapeGraphs())


def test_cuda_graphs_take_each_step_once_from_one_pool(monkeypatch):
    cuda = SimulatedCuda(monkeypatch)
    graphs = CudaGraphs(torch.device("cpu"))
    check_replay(monkeypatch, lambda: "auto", unbudgeted("ogd"), graphs)
    assert len(set(cuda.pools[-len(graphs) :])) == 1


@pytest.mark.parametrize("learner", [name for name in LEARNERS if name != "none"])
def test_warm_up_changes_nothing_and_leaves_nothing_to_capture(monkeypatch, learner):
    graphs = TapeGraphs()
    monkeypatch.setattr("onlinespec_fast.engine_core.model_monitor.make_graphs", lambda device, enabled: graphs)
    monkeypatch.setattr("onlinespec_fast.learners.learning.Graphs", lambda: graphs)
    engine = Engine(tiny_model(), "auto", unbudgeted(learner))
    engine.generate(prompt(), max_new_tokens=5)
    state = [
        engine.drafter.students[0].flat,
        *engine.core.learning.trainers[0].learner.state_dict().values(),
    ]
    before = [tensor.clone() for tensor in state]
    engine.warm_up()
    torch.testing.assert_close(state, before, atol=0, rtol=0)
    recorded = len(graphs)
    for length, new in [(3, 40), (100, 140), (3, 40), (70, 90)]:
        engine.generate(prompt(length), max_new_tokens=new)
    assert len(graphs) == recorded

import copy
import math
import shutil

import pytest
import torch
from transformers import AutoModelForCausalLM

from onlinespec_fast import Engine
from onlinespec_fast.drafters import Ngram, Pretrained, SmallLm, Union
from onlinespec_fast.learners import LEARNERS, Ogd
from onlinespec_fast.storage.state import StateError, read_state
from onlinespec_kernels._native import Judge
from tiny import prompt, tiny_model
from tiny_heads import DFlashOracle, SiblingOracle, check_drafts, device_drafts_of, drafts_of


@pytest.fixture
def pair():
    """A fine-tuned target, whose head has changed, and the model that it came from."""
    target, sibling = tiny_model(), tiny_model()
    target.lm_head.weight.data += target.lm_head.weight.data @ torch.randn(32, 32) * 0.2
    return target, sibling


def serve(engine, seeds, **settings):
    """Returns the acceptance rate over new prompts."""
    before = copy.copy(engine.stats)
    for seed in seeds:
        engine.complete(prompt(seed=seed), max_new_tokens=24, **settings)
    accepted, rejections = engine.stats.accepted - before.accepted, engine.stats.rejections - before.rejections
    return accepted / (accepted + rejections)


@pytest.mark.parametrize("name", [name for name in LEARNERS if name not in ("none", "auto")])
def test_every_learner_improves_a_sibling_that_does_not_fit(pair, name):
    rates = []
    for rate in (1e-12, 1e-2):  # the judge and the n-grams learn in both
        engine = Engine(*pair, LEARNERS[name](rate=rate, budget=None), nodes=3)
        serve(engine, range(25))
        rates.append(serve(engine, range(25, 35)))
    assert rates[1] > rates[0] + 0.1
    assert torch.equal(engine.generate(prompt(), max_new_tokens=30), pair[0].generate(prompt(), max_new_tokens=30))


@pytest.mark.parametrize("kind", ["sibling", "dflash", "in a union"])
def test_a_search_on_the_device_gives_the_learner_the_states_of_the_accepted_path(pair, kind, tmp_path):
    oracle = DFlashOracle(pair[0], (0, 1)) if kind == "dflash" else SiblingOracle(pair[1])
    own, episodes = Pretrained(oracle.save(tmp_path) if kind == "dflash" else pair[1], search="device"), []
    engine = Engine(pair[0], Union([own, Ngram()]) if kind == "in a union" else own, nodes=16)
    engine.core.learning.take = lambda taken, *rest: episodes.extend(taken) or 0.0
    drafts = device_drafts_of(engine, lambda: engine.complete(prompt(), max_new_tokens=30))
    ((tokens, states),), start = [(each.tokens.tolist(), each.draft_states) for each in episodes], prompt().shape[1]
    roots = sorted({len(text) for text, *_ in drafts})
    assert states.any(1).sum() > len(roots) - (kind == "dflash")
    for index in states.any(1).nonzero()[:, 0].tolist():
        root = max(each for each in roots if each <= start + index)
        text, path = (torch.tensor([each], dtype=torch.int64) for each in (tokens[:root], tokens[root : start + index]))
        head = (pair[0] if kind == "dflash" else pair[1]).lm_head
        torch.testing.assert_close(head(states[index]), oracle.logits(text, path)[0, -1], atol=2e-3, rtol=0)


def test_a_search_on_the_device_foresees_samples():
    model = tiny_model()
    engine = Engine(model, Pretrained(model, search="device"), "none", nodes=2)
    assert serve(engine, range(6), do_sample=True, top_k=8, temperature=1.0) > 0.8


def test_a_head_learns_too(tmp_path):
    oracle = DFlashOracle(tiny_model(num_hidden_layers=3))
    engine, guesses = Engine(oracle.target, oracle.save(tmp_path), Ogd(rate=3e-2, budget=None, loss="ce"), nodes=2), []
    answer = oracle.target.generate(prompt(), max_new_tokens=24)[0].tolist()
    for _ in range(25):
        drafts = drafts_of(engine, lambda: engine.complete(prompt(), max_new_tokens=24))
        guesses.append([answer[len(text)] == tokens[0] for text, path, tokens, _ in drafts if not path])
    assert sum(guesses[0]) < 0.2 * len(guesses[0]) and sum(guesses[-1]) > 0.6 * len(guesses[-1])  # noqa: PT018


def test_it_starts_as_the_pretrained_model_and_none_keeps_it_so(pair):
    learning, frozen = Engine(*pair, Ogd(budget=None), nodes=16), Engine(*pair, "none", nodes=16)
    serve(frozen, range(5))
    serve(learning, range(5), learn=False)
    for engine in (learning, frozen):
        assert engine.drafter._judge.dump() == Judge().dump()
        check_drafts(drafts_of(engine, lambda: serve(engine, [9])), SiblingOracle(pair[1]))  # noqa: B023
    assert learning.drafter._judge.dump() != Judge().dump()


def test_a_request_that_opts_out_leaves_nothing(pair):
    engine = Engine(pair[0], Pretrained(pair[1], vocabulary_size=16), nodes=8)
    before = {name: each.clone() for name, each in engine.drafter.state_dict().items() if "ngram" not in name}
    serve(engine, range(8), learn=False)
    engine.sync_weights()
    torch.testing.assert_close({name: engine.drafter.state_dict()[name] for name in before}, before, atol=0, rtol=0)


def test_a_copy_can_be_trained_elsewhere(pair):
    engine = Engine(*pair, Ogd(budget=None), nodes=8, learn_on="cpu")
    serve(engine, range(3))
    engine.sync_weights()
    assert engine.background.error is None
    assert engine.drafter.adapter._served.up.any()


def test_a_state_holds_only_what_was_learned_and_resumes_from_its_source(pair, tmp_path):
    (target, sibling), folder, state = pair, tmp_path / "sibling", tmp_path / "state"
    sibling.save_pretrained(folder)
    with Engine(target, folder, Ogd(rate=1e-2, budget=None), state, nodes=4) as engine:
        serve(engine, range(10))
    manifest, saved = read_state(state)
    assert manifest["drafter"]["source"] == str(folder)
    assert {name.split(".")[1] for name in saved if name.startswith("drafter")} == {
        "adapter",
        "head",
        "ngram",
        "judge",
        "identity",
    }

    def learned(engine):
        return {f"drafter.{name}": each for name, each in engine.drafter.state_dict().items()}

    with Engine(target, state_dir=state, nodes=4) as resumed:
        torch.testing.assert_close(learned(resumed), {name: saved[name] for name in learned(resumed)}, atol=0, rtol=0)
        assert serve(resumed, [20], learn=False) == serve(engine, [20], learn=False)  # which opens the first one again
        resumed.save(tmp_path / "copy")
        resumed.reset()
        assert resumed.stats.drafter == "sibling"
        assert not resumed.drafter.adapter._served.up.any()

    moved, state = shutil.move(folder, tmp_path / "moved"), tmp_path / "copy"
    with pytest.raises(StateError, match=f"drafts with {folder}"):
        Engine(target, state_dir=state)
    with pytest.raises(StateError, match="learned on another sibling"):
        Engine(target, tiny_model(seed=5), state_dir=state)
    assert Engine(target, moved, state_dir=state).drafter.adapter._served.up.any()


def test_a_model_from_no_file_must_be_passed_again(pair, tmp_path):
    Engine(*pair, state_dir=tmp_path).close()
    with pytest.raises(StateError, match="pass that model again"):
        Engine(pair[0], state_dir=tmp_path)
    assert Engine(*pair, state_dir=tmp_path).stats.drafter == "sibling"


def test_the_paper_s_methods_and_their_states_still_train_a_whole_model(pair, tmp_path):
    pair[1].save_pretrained(folder := tmp_path / "sibling")
    model = AutoModelForCausalLM.from_pretrained(folder)
    assert (
        Engine(pair[0], folder, method="osd").stats.drafter
        == Engine(pair[0], f"small-lm:{folder}").stats.drafter
        == "small-lm"
    )
    Engine(pair[0], SmallLm(model), state_dir=tmp_path / "state").close()
    for drafter in (folder, model):
        with Engine(pair[0], drafter, state_dir=tmp_path / "state") as engine:
            assert engine.stats.drafter == "small-lm"


def test_the_judge_learns_that_a_greedy_target_is_surer_than_its_probabilities():
    model, claimed = tiny_model(), []
    engine = Engine(model, model, Ogd(rate=1e-12, budget=None), nodes=2)
    for seed in range(12):
        _, stats = engine.complete(prompt(seed=seed), max_new_tokens=40)
        claimed.append(
            math.exp(-stats.regret / stats.rounds)
        )  # what it gave the right token, which is always its first
    assert claimed[0] < 0.5 < 0.85 < claimed[-1]

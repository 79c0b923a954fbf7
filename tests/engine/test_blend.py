"""The default drafter. Its native half is tested against its PyTorch twin in tests/kernels/test_blend_network.py."""

import gc
import random

import pytest
import torch
from transformers import AutoModelForCausalLM, LlamaConfig

from onlinespec_fast import Engine
from onlinespec_fast.core.feedback import Episode
from onlinespec_fast.drafters import Blend
from onlinespec_fast.drafters.blend_levels import Levels
from onlinespec_fast.drafters.blend_network import EVIDENCE_SHAPE
from onlinespec_fast.learners import LEARNERS, Ogd
from onlinespec_fast.learners.budget import LearningBudget
from onlinespec_fast.learners.replay import make_sampler
from onlinespec_fast.learners.trainer import Trainer
from onlinespec_fast.replicas import wire
from onlinespec_fast.runtime.graphs import Graphs
from onlinespec_fast.runtime.idle import IdleTracker
from onlinespec_fast.targets import make_target
from tiny import episode_of, left_padded, prompt, tiny_model

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def model():
    return tiny_model()


def small():
    return Blend(width=32, positions=2**14, entries=2**16)


def serve(engine, seeds, **settings):
    """Returns the target passes that it took."""
    answers = [engine.complete(prompt(6, seed), max_new_tokens=48, **settings) for seed in seeds]
    return sum(stats.rounds for _, stats in answers)


def state_of(engine):
    return engine._lifecycle.snapshot()[1]


def refrains(count, length, seed):
    """Texts in which every second token is the same one of 16, and the others are any of 100."""
    generator = torch.Generator().manual_seed(seed)
    verses = torch.randint(28, 128, (count, length), generator=generator)
    return torch.stack([verses, torch.randint(8, 24, (count, 1), generator=generator).expand_as(verses)], 2).flatten(1)


@pytest.fixture(scope="module")
def singer():
    """A random model's text has no rule for a drafter to find, so this one is trained."""
    model = tiny_model(vocab_size=128, initializer_range=0.05)
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    for step in range(80):
        texts = refrains(16, 14, step)
        optimizer.zero_grad()
        model(texts, labels=texts).loss.backward()
        optimizer.step()
    return model


def passes_on_unseen_prompts(model, *choices):
    engine, prompts = Engine(model, *choices, nodes=2), refrains(64, 3, seed=1000)[:, None]
    assert len(prompts.unique(dim=0)) == 64
    settings = {"max_new_tokens": 22, "do_sample": True}
    all_stats = [engine.complete(ids, seed=n, learn=n < 48, **settings)[1] for n, ids in enumerate(prompts)]
    return sum(stats.rounds for stats in all_stats[48:])


@pytest.fixture(scope="module")
def passes_without_training(singer):
    return min(passes_on_unseen_prompts(singer, drafter, "none") for drafter in ("ngram", small()))


@pytest.mark.parametrize("learner", [name for name in LEARNERS if name not in ("none", "auto")])
def test_it_improves_on_prompts_that_it_has_not_seen(singer, passes_without_training, learner):
    passes = passes_on_unseen_prompts(singer, small(), LEARNERS[learner](budget=None, rate=5e-3))
    assert passes < 0.95 * passes_without_training


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(
    "settings",
    [{}, {"do_sample": True, "top_p": 0.9, "seed": 1}, {"no_repeat_ngram_size": 3}, {"output_scores": True}],
    ids=["greedy", "sampled", "processor", "scores"],
)
def test_every_token_of_a_batch_leaves_evidence(settings, tied):
    model, seen = tiny_model(tie_word_embeddings=tied), []
    inputs = left_padded(prompt(1), prompt(40, 1), prompt(7, 2)) | settings | {"max_new_tokens": 30}
    inputs["return_dict_in_generate"] = True
    engine = Engine(model, small(), Ogd(budget=None), nodes=16)
    engine.drafter.corrector.absorb(episode_of(engine))
    engine.core.learning.take = lambda episodes, *rest: seen.extend(episodes) or 0.0
    assert torch.equal(*(each.generate(**inputs).sequences for each in (engine, Engine(model, "none"))))
    for episode in seen:
        roots = engine.drafter.corrector.examples(episode, emitted_only=True, rejected_only=False)
        assert roots.weights[1:, 0].tolist() == [1] * 29
        assert torch.equal(roots.labels[:, 0, 0], episode.tokens[-30:])
    assert len(seen) == 3


def test_evidence_does_not_know_its_own_answer():
    """With a tree of one node the n-grams hear of nothing but the text and the target's runners-up."""
    episode = episode_of(Engine(tiny_model(vocab_size=4096), small(), "none", nodes=1), 40)
    tokens, listed = episode.tokens.tolist(), episode.evidence.view(torch.int32)[:, 0, :, 0]
    listed = listed.masked_fill(episode.evidence[:, 0, :, 4 + 1] == 0, -1).tolist()  # the n-grams' own candidates
    known = [{*tokens[: 9 + index], *episode.top_ids[:index].flatten().tolist()} for index in range(40)]
    assert all(set(each) - {-1} <= known[index] for index, each in enumerate(listed))
    assert sum(tokens[9 + index] not in known[index] for index in range(40)) > 10
    assert sum(each[0] >= 0 for each in listed) > 5


def test_a_call_that_does_not_learn_leaves_no_trace_and_reset_forgets(model):
    engine = Engine(model, small(), Ogd(budget=None), nodes=16)
    cold = state_of(engine)
    serve(engine, range(2))
    before = state_of(engine)
    serve(engine, [5], learn=False)
    after = state_of(engine)
    for state in (before, after):
        state["drafter.ngram.memory"][:4] = 0  # the number of requests
    torch.testing.assert_close(after, before, atol=0, rtol=0)
    assert len(engine.drafter.memory.texts()) == 2
    engine.reset()
    torch.testing.assert_close(state_of(engine), cold, atol=0, rtol=0)


def test_a_resumed_or_closed_engine_drafts_as_it_did(model, tmp_path):
    with Engine(model, small(), Ogd(budget=None), tmp_path, nodes=16) as engine:
        serve(engine, range(8))
        saved, passes = state_of(engine), serve(engine, [20, 21], learn=False)
    resumed = Engine(model, state_dir=tmp_path, nodes=16)
    assert [serve(each, [20, 21], learn=False) for each in (resumed, Engine(model, tmp_path, nodes=16), engine)] == [
        passes
    ] * 3
    assert torch.equal(state_of(resumed)["drafter.texts"], saved["drafter.texts"])
    assert torch.equal(state_of(resumed)["learner.0.ogd.moments"], saved["learner.0.ogd.moments"])


@pytest.mark.parametrize("size", [70, 50])
def test_it_follows_a_resized_vocabulary(size):
    model = tiny_model()
    engine = Engine(model, small(), Ogd(budget=None), nodes=16)
    serve(engine, range(3))
    weights = engine.drafter.corrector.flat.clone()
    model.resize_token_embeddings(size, mean_resizing=False)
    assert engine.core.decoder.target.vocabulary == size
    assert torch.equal(engine.drafter.corrector.flat, weights)
    assert len(engine.drafter.memory.texts()) == (3 if size > 64 else 0)
    ids, updates = torch.tensor([[size - 1, 3, size - 2]]), engine.stats.updates
    assert torch.equal(engine.generate(ids, max_new_tokens=40), model.generate(ids, max_new_tokens=40))
    assert engine.stats.updates > updates


def test_another_engine_that_studies_its_texts_remembers_the_same(model):
    served, other = (Engine(model, small(), Ogd(budget=None), nodes=16) for _ in range(2))
    served.drafter.corrector.absorb(episode_of(Engine(model, small(), nodes=16)))
    served.drafter.corrector.publish()
    sent = wire.pack_episodes([wire.without_features(episode_of(served))])
    other.drafter.study(*wire.unpack_episodes(sent, torch.device("cpu")))
    assert other.drafter.memory.texts() == served.drafter.memory.texts()
    sizes = [int(state_of(each)["drafter.texts"].count_nonzero()) for each in (other, served)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.01)
    assert sizes[0] > 12 * 128


def test_a_large_batch_drafts_alike_on_any_number_of_threads(model):
    prompts, outcomes = [prompt(6, seed) for seed in range(12)], []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        answers = Engine(model, "blend", "none", nodes=8).map(prompts, 12, max_new_tokens=30)
        outcomes.append([(tokens, stats.accepted) for tokens, stats in answers])
    assert outcomes[0] == outcomes[1]
    assert sum(accepted for _, accepted in outcomes[0]) > 0


def test_it_takes_under_512_mib_at_llama_3_8bs_shapes():
    def tensor_bytes():
        gc.collect()
        storages = [each.untyped_storage() for each in gc.get_objects() if type(each) is torch.Tensor]
        return sum({each._cdata: each.nbytes() for each in storages}.values())

    with torch.device("meta"):
        config = LlamaConfig(vocab_size=128256, num_hidden_layers=2, intermediate_size=14336, num_key_value_heads=8)
        target = make_target(AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16))
        tokens, top = torch.zeros(129, dtype=torch.int64), torch.zeros(128, 8)
        evidence = torch.zeros(128, *EVIDENCE_SHAPE, dtype=torch.int8)
        episode = Episode(tokens, torch.zeros(128, 8192), top.long(), top, top[:, 0] > 0, 0.0, None, evidence)
    before, drafter = tensor_bytes(), Blend()
    drafter.attach(target)
    drafter.allocate(None)
    trainer = Trainer(drafter.corrector, LEARNERS["auto"](), Graphs(), LearningBudget(None))
    trainer._sampler.plan([episode] * 9)
    native = len(drafter.state_dict()["ngram.memory"]) + 2**17 * 64 + drafter.memory.positions * (260 + 4)
    assert 300 < (tensor_bytes() - before + native) / 2**20 < 512 - 64  # the rest is for a step's activations


def test_idle_time_is_used_whatever_the_budget(model):
    engine, idle = Engine(model, small(), "none", nodes=16), IdleTracker()
    episodes = [episode_of(engine, 200) for _ in range(2)]
    trainer = Trainer(engine.drafter.corrector, Ogd(), Graphs(), LearningBudget(0.15, idle))
    assert trainer.learn(episodes[:1]) == 0
    idle.begin()
    assert trainer.learn(episodes[1:]) == 2


def test_new_examples_come_in_the_first_steps_of_a_plan(model):
    engine = Engine(model, small(), "none", nodes=16)
    sampler = make_sampler(engine.drafter.corrector, Ogd())
    old = episode_of(engine, 100)
    sampler.plan([old._replace(tokens=torch.full_like(old.tokens, 1))] * 5)
    plan = sampler.plan([old._replace(tokens=torch.full_like(old.tokens, 2))])
    new_roots = [int((make_window().tokens[:, 0] == 2).sum()) for make_window, _ in plan]
    assert new_roots == [50, 50, 0, 0]
    assert [unseen for _, unseen in plan] == [True, True, False, False]


def test_idle_time_lasts_from_the_last_sequence_to_the_next(model):
    core = (engine := Engine(model, "ngram", nodes=16)).core
    idle, during = core.scheduler.idle, []
    core.drafter.observe = lambda sequence, report: during.append(idle.is_idle())
    for _ in range(2):
        episode_of(engine)
        assert idle.is_idle()
    assert set(during) == {False}
    core.sync_weights()
    assert not idle.is_idle()


def levels_after(gains, seconds, rounds=4000):
    """With these gains in hits for each level's node, and seconds for each, at 100 tokens a second."""
    rng, totals, choices = random.Random(0), [[0.0] * 5 for _ in gains], []

    def take():
        taken = [list(row) for row in totals]
        totals[:] = [[0.0] * 5 for _ in gains]
        return taken

    levels = Levels(take)
    for _ in range(rounds):
        choices.append(min(levels.choose(100.0), len(gains)))
        for level, (row, gain) in enumerate(zip(totals, gains, strict=True)):
            row[0] += 1
            if level < choices[-1]:
                hit = (rng.random() < 0.05 + gain) - (rng.random() < 0.05)
                row[2:] = row[2] + 1, row[3] + hit, row[4] + seconds
    return sum(choices[rounds // 2 :]) / (rounds // 2), levels.training_gain()


@pytest.mark.parametrize(
    ("gains", "seconds", "expected"),
    [([0.1, 0.1, 0.1, 0.1], 1e-4, 4), ([0.2, 0.2, 0.0, 0.0], 2e-3, 2), ([0.0, 0.0, 0.0, 0.0], 2e-3, 0)],
)
def test_the_network_runs_at_the_levels_where_it_pays(gains, seconds, expected):
    assert levels_after(gains, seconds)[0] == pytest.approx(expected, abs=0.3)


def test_the_trials_show_what_training_gains():
    assert levels_after([0.0] * 4, 1e-5)[1] < 0.02
    assert levels_after([0.1] * 4, 1e-5)[1] == pytest.approx(0.15, abs=0.03)


def test_bad_settings(model):
    with pytest.raises(ValueError, match="multiple of 32"):
        Blend(width=50)
    with pytest.raises(ValueError, match="positions"):
        Blend(positions=0)
    with pytest.raises(ValueError, match="only one blend"):
        Engine(model, "blend+blend", nodes=16)

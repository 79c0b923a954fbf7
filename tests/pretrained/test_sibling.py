import copy
import json

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from families import model_of
from onlinespec_fast import Engine, load_gguf, quantize
from onlinespec_fast.drafters import Ngram, Pretrained, Union
from onlinespec_fast.drafters.pretrained.host_search import HostSearch
from onlinespec_fast.drafters.pretrained.sibling import Sibling
from onlinespec_fast.drafters.pretrained.suggestions import suggestions
from onlinespec_fast.learners import Ogd
from onlinespec_kernels import PackedTensor
from onlinespec_kernels.packed_tensor import expanded
from tiny import byte_tokenizer, left_padded, prompt, save_with_tokenizer, tiny_model
from tiny_gguf import write_gguf
from tiny_heads import SiblingOracle, check_drafts, device_drafts_of, drafts_of


@torch.no_grad()
def blurred(model, noise=0.12):
    """Returns a copy that agrees with the model more often than not."""
    twin = copy.deepcopy(model)
    for parameter in twin.parameters():
        parameter += torch.randn_like(parameter) * noise * parameter.std().nan_to_num()
    return twin


@pytest.fixture
def tokens_read(monkeypatch):
    """How many tokens the sibling has cached outside its steps."""
    counts, fill = [], Sibling.fill_cache
    monkeypatch.setattr(Sibling, "fill_cache", lambda *given: (counts.append(len(given[1])), fill(*given)))
    return counts


@pytest.mark.parametrize(
    ("target", "sibling"),
    [(name, name) for name in ("llama", "gemma4", "granite", "qwen3.5", "lfm2", "mixtral")] + [("llama", "lfm2")],
)
@pytest.mark.parametrize(("search", "watch"), [("host", drafts_of), ("device", device_drafts_of)])
def test_drafts_equal_the_model_s_own_logits(target, sibling, search, watch):
    model, inputs = model_of(target), left_padded(prompt(45), prompt(5, seed=1))
    draft = blurred(model) if sibling == target else model_of(sibling)
    engine = Engine(model, Pretrained(draft, search=search), "none", nodes=16, reuse_prefix=True)

    def serve():
        output = engine.generate(**inputs, max_new_tokens=30)
        assert torch.equal(output, model.generate(**inputs, max_new_tokens=30))
        for shared in (75, 70, 33):
            later = torch.cat([output[:1, :shared], prompt(3, seed=shared)], 1)
            assert torch.equal(engine.generate(later, max_new_tokens=8), model.generate(later, max_new_tokens=8))

    check_drafts(watch(engine, serve), SiblingOracle(draft))
    assert engine.stats.drafter == "sibling"
    assert engine.stats.rejections > 3
    assert engine.stats.accepted_length > 1.5 or sibling != target


@pytest.mark.parametrize("family", ["llama", "qwen3.5"])
def test_a_cached_prefix_is_not_read_again(family, tokens_read):
    model, system = model_of(family), prompt(100)
    engine = Engine(model, blurred(model), nodes=8, reuse_prefix=True, graphs=False)
    for seed in range(4):  # a recurrent state is saved where two prompts have parted
        tokens_read.clear()
        engine.generate(torch.cat([system, prompt(20, seed + 1)], 1), max_new_tokens=1)
        assert sum(tokens_read) == 119 if seed == 0 else seed < 2 or sum(tokens_read) <= 20


def test_a_sure_continuation_costs_one_step(monkeypatch):
    model, widths, step = tiny_model(), [], HostSearch.run
    model.lm_head.weight.data *= 8
    engine = Engine(model, model, Ogd(budget=None), nodes=12)
    monkeypatch.setattr(HostSearch, "run", lambda *given: (widths.append(given[2]), step(*given))[1])
    steps_per_round = []
    for _ in range(12):  # the n-grams come to know the answer
        widths.clear()
        _, stats = engine.complete(prompt(), max_new_tokens=48)
        steps_per_round.append(len(widths) / stats.rounds)
    assert stats.accepted_length >= 8
    assert steps_per_round[0] > 4
    assert steps_per_round[-1] <= 1.25


@pytest.mark.parametrize(
    "settings", [{"temperature": 1.0, "top_k": 0}, {"temperature": 0.7, "no_repeat_ngram_size": 9}]
)
def test_samples_do_not_depend_on_the_drafter_and_are_foreseen(settings):
    model, settings = tiny_model(initializer_range=0.4), settings | {"do_sample": True, "max_new_tokens": 100}
    engines = [Engine(model, drafter, "none", nodes=4) for drafter in (model, "none")]
    for seed in range(3):
        ours, plain = (engine.complete(prompt(seed=seed), seed=seed, **settings)[0] for engine in engines)
        assert ours == plain
    # Without the target's noise, even the model itself would guess under half of its samples.
    assert engines[0].stats.acceptance_rate > 0.8


@pytest.mark.parametrize(("own", "others"), [(260, 272), (272, 260)])
def test_vocabularies_may_differ_in_padding_and_added_tokens(tmp_path, own, others):
    wide = tiny_model(vocab_size=272)
    for name, size in (("target", own), ("sibling", others)):
        model, tokenizer = tiny_model(vocab_size=size), byte_tokenizer()
        model.load_state_dict(
            {key: each[:size] if len(each) == 272 else each for key, each in wide.state_dict().items()}
        )
        tokenizer.add_tokens([f"<{name} {index}>" for index in range(8)])
        model.save_pretrained(tmp_path / name), tokenizer.save_pretrained(tmp_path / name)
    model, text = (
        AutoModelForCausalLM.from_pretrained(tmp_path / "target"),
        prompt(vocabulary=own).index_fill(1, torch.tensor(3), own - 1),
    )
    engine = Engine(model, tmp_path / "sibling", nodes=8)
    assert torch.equal(engine.generate(text, max_new_tokens=60), model.generate(text, max_new_tokens=60))
    assert engine.stats.accepted_length > 1.3


def test_another_tokenizer_is_refused_before_any_weight_is_read(monkeypatch, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(save_with_tokenizer(tiny_model(vocab_size=260), tmp_path / "target"))
    other = save_with_tokenizer(tiny_model(vocab_size=260), tmp_path / "other", reverse=True)
    in_gguf, _ = load_gguf(write_gguf(tmp_path / "model.gguf"))
    monkeypatch.setattr(AutoModelForCausalLM, "from_pretrained", lambda *given, **more: pytest.fail("it was read"))
    for target in (model, in_gguf):
        with pytest.raises(ValueError, match=f"{other} cannot draft .* different tokenizers"):
            Engine(target, other)


@pytest.mark.parametrize("architecture", ["llama", "qwen35"])
@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_gguf_file_stays_packed(tmp_path, architecture, is_loaded):
    model, _ = load_gguf(path := write_gguf(tmp_path / "model.gguf", architecture))
    engine, text = Engine(model, model if is_loaded else path, nodes=8), prompt(vocabulary=260)
    assert engine.complete(text, max_new_tokens=24)[0] == Engine(model, "none").complete(text, max_new_tokens=24)[0]
    assert engine.stats.acceptance_rate > 0.7
    formats = [getattr(each, "format", None) for each in engine.drafter.network.runner.model.parameters()]
    assert formats.count(None) == [getattr(each, "format", None) for each in model.parameters()].count(None)


@pytest.mark.filterwarnings("ignore:quantising")
@pytest.mark.parametrize("format", ["q4_0", "q8_0"])
def test_it_is_quantised_like_its_target_and_the_caller_s_model_is_left_alone(format):
    draft = tiny_model(intermediate_size=64)
    before = copy.deepcopy(draft.state_dict())
    engine = Engine(quantize(copy.deepcopy(draft), format), draft, nodes=8)
    assert engine.complete(prompt(), max_new_tokens=24)[1].acceptance_rate > 0.7
    assert engine.drafter.network.runner.stack.layers[0].mlp.up_proj.weight.format == format.upper()
    torch.testing.assert_close(draft.state_dict(), before, atol=0, rtol=0)
    assert not any(isinstance(each, PackedTensor) for each in draft.parameters())


@pytest.mark.filterwarnings("ignore:quantising")
@pytest.mark.parametrize("is_packed", [False, True])
def test_the_head_shrinks_to_the_traffic_s_tokens_and_grows_back(is_packed):
    model = tiny_model(vocab_size=2048, intermediate_size=64)
    model = quantize(model, "q4_0") if is_packed else model
    engine = Engine(model, Pretrained(model, vocabulary_size=256), "none", nodes=8)
    head, text = engine.drafter._head, prompt(vocabulary=2048)
    assert not head.is_enough
    lengths = [engine.complete(text, max_new_tokens=40)[1].accepted_length for _ in range(40)]
    assert head.is_enough
    assert min(lengths[-5:]) >= lengths[0]
    assert torch.equal(expanded(head.matrix), expanded(head.whole)[head.tokens])
    for seed in range(1, 13):
        engine.complete(prompt(seed=seed, vocabulary=2048), max_new_tokens=40)
    assert not head.is_enough


def test_the_controller_switches_off_a_sibling_that_never_guesses_right(monkeypatch):
    """On a clock where a pass takes 1 and a step 0.3, whatever their sizes."""
    steps, step = [], HostSearch.run
    monkeypatch.setattr(HostSearch, "run", lambda *given: (steps.append(1), step(*given))[1])
    monkeypatch.setattr(HostSearch, "seconds", lambda self, rows: torch.full((len(self.widths),), 0.3).numpy())
    engine = Engine(tiny_model(vocab_size=512), tiny_model(seed=1, vocab_size=512), "none")
    decoder, marks = engine.core.decoder, {}
    decoder._stopwatch.mark = lambda index: marks.update({index: 0.3 * len(steps) + (index > 1)})
    decoder._stopwatch.seconds = lambda first, last: marks[last] - marks[first]
    for seed in range(8):
        engine.complete(prompt(seed=seed, vocabulary=512), max_new_tokens=100)
    assert 0 < len(steps) < 0.1 * engine.stats.rounds


def test_a_family_without_a_fused_runner_drafts_as_a_small_lm():
    assert Engine(tiny_model(), model_of("gpt2")).stats.drafter == "small-lm"


def test_it_joins_other_drafters(tmp_path):
    model = tiny_model()
    blurred(model).save_pretrained(tmp_path)
    for drafter in (f"eagle3+{tmp_path}", f"ucb:hydra,{tmp_path}", Union([Pretrained(model), Ngram()])):
        engine = Engine(model, drafter, nodes=8)
        assert torch.equal(engine.generate(prompt(), max_new_tokens=40), model.generate(prompt(), max_new_tokens=40))
        assert engine.stats.accepted_length > 1.2
    with pytest.raises(ValueError, match="only one sibling"):
        Engine(model, f"{tmp_path}+{tmp_path}")


def test_it_comes_from_the_hub_and_a_wrong_one_is_not_downloaded(hub, tmp_path):
    folders = {"same": tmp_path / "same", "other": tmp_path / "other"}
    for name, folder in folders.items():
        save_with_tokenizer(tiny_model(vocab_size=260), folder, reverse=name == "other")
        hub.repositories[f"owner/{name}"] = {path.name: path.read_bytes() for path in folder.iterdir()}
    model = AutoModelForCausalLM.from_pretrained(folders["same"])
    with pytest.raises(ValueError, match="owner/other cannot draft"):
        Engine(model, "owner/other")
    assert "model.safetensors" not in hub.downloads
    with Engine(model, "owner/same", nodes=8, state_dir=tmp_path / "state") as engine:
        assert engine.complete(prompt(), max_new_tokens=20)[1].acceptance_rate > 0.9
    assert json.loads((tmp_path / "state" / "state.json").read_text())["drafter"]["source"] == "owner/same"
    with pytest.raises(ValueError, match="owner/missing is not a usable drafter"):
        Engine(model, "owner/missing")


@pytest.mark.parametrize(("own", "others"), [(torch.bfloat16, torch.float32), (torch.float32, torch.bfloat16)])
def test_it_takes_the_target_s_dtype_and_changes_no_bit_of_the_output(own, others):
    model, draft = model_of("gemma4").to(own), model_of("gemma4").to(others)
    engine, settings = Engine(model, draft, Ogd(budget=None), nodes=8), {"max_new_tokens": 30}
    for seed in range(3):
        assert (
            engine.complete(prompt(seed=seed), **settings)[0]
            == Engine(model, "none").complete(prompt(seed=seed), **settings)[0]
        )
    assert engine.stats.acceptance_rate > 0.7
    assert engine.stats.updates
    assert draft.dtype == others


@pytest.mark.parametrize(("search", "watch"), [("host", drafts_of), ("device", device_drafts_of)])
def test_many_requests_within_little_memory_come_and_go(search, watch):
    """Some are preempted, and some choose their tokens on the host."""
    model = tiny_model()
    engine = Engine(
        model,
        Pretrained(draft := blurred(model), search=search),
        "none",
        nodes=8,
        memory_limit="300KB",
        reuse_prefix=True,
    )
    jobs = [
        (torch.cat([prompt(40), prompt(1 + 9 * seed, seed)], 1), {"no_repeat_ngram_size": 6 * (seed % 3 == 0)})
        for seed in range(7)
    ]
    answers = []
    drafts = watch(engine, lambda: answers.extend(engine.map(jobs, batch_size=5, max_new_tokens=40)))
    check_drafts(drafts, SiblingOracle(draft), most=200)
    for (text, own), (tokens, _) in zip(jobs, answers, strict=True):
        assert tokens == model.generate(text, max_new_tokens=40, **own)[0, text.shape[1] :].tolist()


@pytest.mark.parametrize(
    ("family", "sizes", "expected"),
    [
        ("llama", {"vocab_size": 49152, "hidden_size": 2048, "num_hidden_layers": 24}, ["SmolLM2-135M"]),
        ("llama", {"vocab_size": 49152, "hidden_size": 576, "num_hidden_layers": 8}, []),
        ("llama", {"vocab_size": 32000}, []),
        ("qwen3", {"num_hidden_layers": 36}, ["Qwen3-8B-DFlash", "Qwen3-0.6B"]),
        ("qwen3_5_text", {}, ["MTP", "Qwen3.5-9B-DFlash", "Qwen3.5-0.8B"]),
        ("gemma4_text", {}, ["assistant"]),
    ],
)
def test_known_families_have_suggestions(family, sizes, expected):
    with torch.device("meta"):
        found = suggestions(AutoModelForCausalLM.from_config(AutoConfig.for_model(family, **sizes)))
    assert [name in line for name, line in zip(expected, found, strict=True)] == [True] * len(expected)

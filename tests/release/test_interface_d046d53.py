"""Checks the imports, arguments and flags that commit d046d53 added. Add to this file; never change what it asks.

It uses the documented interface alone, so it passes on that commit's code too.
"""

import argparse
import gzip
import inspect
import json
import re
import threading
from ast import literal_eval
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import gguf
import pytest
import torch
from onlinespec_fast.models import load_model
from onlinespec_fast.prompts import read_prompts
from onlinespec_fast.stats import Tally
from transformers import GenerationConfig, LogitsProcessorList, StoppingCriteriaList

import onlinespec_kernels as kernels
from onlinespec_fast import Cancelled, Engine, accelerate, load_gguf, quantize
from onlinespec_fast.cli import main
from onlinespec_fast.drafters import Blend
from onlinespec_fast.learners import Ogd
from onlinespec_fast.metrics import Metrics
from onlinespec_fast.reasoning import LookaheadReasoner
from onlinespec_fast.reasoning.judges import check_judge, same_numbers
from tiny import byte_tokenizer, prompt, save_with_tokenizer, tiny_model
from tiny_gguf import write_gguf

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation")

CACHE = "keys values lengths ancestors=None table=None"
FILTERS = "sampling positions * min_p=None penalties=None"
# Parameters in their released order, with their defaults. Those after * go by keyword.
SIGNATURES = {
    "onlinespec_fast:Engine": "model drafter='auto' learner='auto' state_dir=None * method=None nodes=None "
    "draft_length=None graphs=True reuse_prefix=None learn_on=None memory_limit=None",
    "onlinespec_fast:Engine.generate": "self * learn=True seed=None presence_penalty frequency_penalty",
    "onlinespec_fast:Engine.complete": "self input_ids * on_token cancel",
    "onlinespec_fast:Engine.map": "self prompts batch_size=16",
    "onlinespec_fast:load_gguf": "path dtype=None device=None",
    "onlinespec_fast:quantize": "model format dtype=None",
    "onlinespec_fast.drafters:Blend": "width=None positions=262144 entries=1048576 seed=0",
    "onlinespec_fast.models:load_model": "name dtype='bfloat16' device=None * quantize=None",
    "onlinespec_fast.prompts:read_prompts": "path encoding=None prompt_key=None",
    "onlinespec_fast.reasoning:LookaheadReasoner": "model tokenizer draft * draft_tokenizer=None",
    "onlinespec_fast.reasoning:LookaheadReasoner.generate": "self input_ids max_new_tokens * draft_input_ids=None",
    "onlinespec_fast.reasoning.judges:check_judge": "judge",
    "onlinespec_fast.reasoning.judges:same_numbers": "draft target",
    "onlinespec_fast.replicas:Replicas": "model replicas * dtype='bfloat16' save_seconds=60 batch_size=1 "
    "quantize=None memory_limit",
    "onlinespec_fast.replicas:Replicas.complete": "self input_ids * on_token cancel",
    "onlinespec_kernels:DeltaInputs": "query key value a b a_log dt_bias",
    "onlinespec_kernels:KVCache": "entries lengths table=None",
    "onlinespec_kernels:LowRank": "down up scale",
    "onlinespec_kernels:Packed": "panels format outputs inputs order=None",
    "onlinespec_kernels:PackedTensor": "matrix dtype",
    "onlinespec_kernels:Penalties": "repetition presence frequency repetition_start answer_start text table=None",
    "onlinespec_kernels:add_low_rank": "x updates outs",
    "onlinespec_kernels:commit_delta": "inputs states slots path counts",
    "onlinespec_kernels:commit_history": "x history slots path=None counts=None",
    "onlinespec_kernels:commit_path": "entries lengths path counts table=None",
    "onlinespec_kernels:gated_delta": "inputs states slots ancestors=None * out=None",
    "onlinespec_kernels:linear_distill_loss": "hidden head target weights=None * bias=None chunk_rows=None",
    "onlinespec_kernels:pack": "blocks format",
    "onlinespec_kernels:packed_linear": "x weight bias=None * out=None",
    "onlinespec_kernels:rms_norm": "x weight eps residual=None * offset=0 out=None",
    "onlinespec_kernels:rope_and_cache": f"query key value cos sin {CACHE} * norms=None",
    "onlinespec_kernels:scale_add": "x factor=1 added=None gain=None cap=0 * out",
    "onlinespec_kernels:swiglu": "gate up * activation='silu' out=None",
    "onlinespec_kernels:tree_attention": f"query {CACHE} * scale=None window=None out=None",
    "onlinespec_kernels:tree_conv": "x weight bias history slots ancestors=None * silu=False out=None",
    "onlinespec_kernels:unpack_rows": "matrix ids * out",
    "onlinespec_kernels:verify_chain": f"logits tokens draft_probs {FILTERS}",
    "onlinespec_kernels:verify_tree": f"logits tokens parents {FILTERS}",
}

# Every flag of every command, each with all of its choices or else with a value or two. "" stands for no value.
MODEL = {"--model": "m", "--dtype": "float32 float16 bfloat16 fp32 fp16 bf16", "--quantize": "q8_0 q4_0 Q8_0"}
MODEL |= {"--device": "cpu"}
PROMPTS = {"--prompts": "p", "--prompt-key": "k", "--encoding": "cp1252", "--limit": "1", "--max-new-tokens": "1"}
LEARNER = {"--rate": "0.1", "--chunk": "1", "--epochs": "1"}
ENGINE = {
    "--method": "vanilla-sd osd hydra osd-hydra opt-hydra ens-hydra eagle osd-eagle ens-eagle eagle3 osd-eagle3 "
    "ens-eagle3",
    "--drafter": "blend",
    "--learner": "none ogd osd optimistic ensemble optimistic-ensemble auto",
    **LEARNER,
    "--nodes": "64",
    "--draft-length": "3 auto",
    "--learn-on": "cpu",
    "--state-dir": "s",
    "--memory-limit": "4GiB",
    "--no-graphs": "",
    "--replicas": "2",
    "--ray-address": "a",
}
SAMPLING = {"--temperature": "0.5", "--top-p": "0.9", "--top-k": "0 5", "--min-p": "0.1", "--seed": "0", "--stop": "s"}
SAMPLING |= {"--repetition-penalty": "1.1", "--presence-penalty": "-0.5", "--frequency-penalty": "0.5"}
LISTENING = {"--name": "n", "--host": "h", "--port": "0 8001", "--api-key": "k", "--max-context": "1"}
LIMITS = {"--batch-size": "1", "--max-queue": "0", "--max-body": "1", "--save-seconds": "0", "--drain-seconds": "1"}
STEPS = {"--method": "lr osd-lr online-lr", "--draft": "d", "--draft-model": "m", "--judge": "exact numbers target"}
STEPS |= {"--depth": "1", "--step-tokens": "1", "--thinking-budget": "1", "--compare": ""}
FLAGS = {
    "run": MODEL | PROMPTS | ENGINE | SAMPLING | {"--batch-size": "1", "--out": "o", "--metrics": "f", "--profile": ""},
    "serve": MODEL | ENGINE | LISTENING | LIMITS,
    "demo": {"--model": "m", "--limit": "1", "--max-new-tokens": "1"},
    "train": MODEL | PROMPTS | {"--drafter": "blend", "--rate": "0.1", "--passes": "1", "--out": "o"},
    "report": {"--chunk": "1", "--out": "o"},
    "export": MODEL | {"--state-dir": "s", "--format": "sglang speculators safeailab", "--limit": "1", "--out": "o"},
    "reason": MODEL | PROMPTS | LEARNER | STEPS | {"--out": "o"},
    "doctor": MODEL | {"--max-new-tokens": "1"},
}
REQUIRED = {
    "run": "--model m --prompts p",
    "serve": "--model m",
    "demo": "",
    "train": "--model m --prompts p --out o",
    "report": "a b",
    "export": "--model m --state-dir s --out o",
    "reason": "--model m --prompts p",
    "doctor": "",
}
COUNTERS = "requests tokens rounds accepted_tokens rejections updates regret_nats decode_seconds draft_seconds "
COUNTERS += "verify_seconds learn_seconds"


class Parsed(Exception):
    """Carries the parser out of `main`, before any command runs."""


class Recorder:
    """A streamer that keeps what it is given."""

    def __init__(self):
        self.calls = []

    def put(self, tokens):
        self.calls.append(tokens.tolist())

    def end(self):
        self.calls.append("end")


def no_even_tokens(input_ids, scores):
    return scores.masked_fill(torch.arange(scores.shape[-1]) % 2 == 0, -torch.inf)


def has_fourteen_tokens(input_ids, scores, **ignored):
    return torch.full((len(input_ids),), input_ids.shape[1] >= 14)


def new_tokens(model, input_ids, **settings):
    """What transformers writes after one prompt."""
    output = model.generate(input_ids, **{"attention_mask": torch.ones_like(input_ids)} | settings)
    return getattr(output, "sequences", output)[0, input_ids.shape[1] :].tolist()


def write_lines(path, records):
    path.write_text("".join(f"{json.dumps(record)}\n" for record in records))
    return path


@pytest.fixture(scope="module")
def model():
    """It writes printable characters alone, so that its text shows every token."""
    model = tiny_model(vocab_size=260, initializer_range=0.5)
    model.lm_head.weight.data[:3] = model.lm_head.weight.data[97:] = 0
    return model


@pytest.fixture(scope="module")
def tokenizer():
    return byte_tokenizer()


@pytest.fixture(scope="module")
def folder(model, tmp_path_factory):
    return save_with_tokenizer(model, tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="module")
def plain(model):
    return new_tokens(model, prompt(), max_new_tokens=12)


@pytest.fixture(scope="module")
def engine(model):
    with Engine(model, nodes=8) as engine:
        yield engine


@pytest.fixture(params=["complete", "map"])
def answer(request, engine):
    """Gives one prompt's new tokens, by either method."""

    def by_map(input_ids, **settings):
        ((tokens, _),) = engine.map([input_ids], **settings)
        return tokens

    return by_map if request.param == "map" else lambda input_ids, **settings: engine.complete(input_ids, **settings)[0]


@pytest.fixture
def parser(monkeypatch):
    def hand_over(parser, *ignored):
        raise Parsed(parser)

    with monkeypatch.context() as patch:
        patch.setattr(argparse.ArgumentParser, "parse_args", hand_over)
        with pytest.raises(Parsed) as raised:
            main([])
    return raised.value.args[0]


@pytest.fixture
def run(folder, tmp_path, capsys):
    """Gives the results of `onlinespec run` on these records."""

    def run(records, flags=""):
        command = ["run", "--model", str(folder), "--prompts", str(write_lines(tmp_path / "prompts.jsonl", records))]
        assert main([*command, *f"--dtype fp32 --device cpu --nodes 8 --max-new-tokens 12 {flags}".split()]) == 0
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return run


@pytest.fixture(scope="module")
def continued(model, tokenizer):
    """Gives the text that transformers writes after a text."""

    def continued(text, count=12):
        return tokenizer.decode(new_tokens(model, torch.tensor([tokenizer.encode(text)]), max_new_tokens=count))

    return continued


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    module, path = name.split(":")
    function = import_module(module)
    for part in path.split("."):
        function = getattr(function, part)
    positional, _, keywords = (re.sub(r"=\S+", "", part).split() for part in SIGNATURES[name].partition("*"))
    defaults = {key: literal_eval(value) for key, value in re.findall(r"(\w+)=(\S+)", SIGNATURES[name])}
    signature = inspect.signature(function)
    assert list(signature.parameters)[: len(positional)] == positional
    assert {key: signature.parameters[key].default for key in defaults} == defaults
    signature.bind(*positional, **dict.fromkeys(keywords))


@pytest.mark.parametrize("package", ["onlinespec_fast", "onlinespec_fast.drafters", "onlinespec_kernels"])
def test_released_names_are_exported(package):
    released = {name.split(":")[1].split(".")[0] for name in SIGNATURES if name.startswith(f"{package}:")}
    released |= {"Cancelled", "accelerate"} if package == "onlinespec_fast" else set()
    assert released <= set(import_module(package).__all__)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(parser, capsys, command):
    with pytest.raises(SystemExit):
        parser.parse_args([command, "--help"])
    # argparse would take a flag that has gone for the start of a longer one, so each must be listed too.
    assert set(FLAGS[command]) <= set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE))
    for flag, values in FLAGS[command].items():
        for value in values.split(" "):
            assert parser.parse_known_args(f"{command} {REQUIRED[command]} {flag} {value}".split())[1] == []


def test_the_servers_defaults(parser):
    defaults = {"host": "127.0.0.1", "port": 8000, "batch_size": 32, "max_queue": 256, "max_body": 4 * 2**20}
    defaults |= {"save_seconds": 60, "drain_seconds": 300}
    assert defaults.items() <= vars(parser.parse_args(["serve", "--model", "m"])).items()


@pytest.mark.parametrize(
    "arguments",
    [
        {"drafter": "blend"},
        {"drafter": "blend", "learner": "none"},
        {"drafter": Blend(width=32, positions=256, entries=256), "learner": Ogd(loss="ce", budget=None)},
        {"memory_limit": 2**24},
        {"memory_limit": "16MiB"},
    ],
    ids=["blend", "frozen-blend", "Blend", "bytes", "size"],
)
def test_engine_arguments(model, plain, arguments):
    with Engine(model, nodes=8, **arguments) as engine:
        (first, cold), (second, warm) = (engine.complete(prompt(), max_new_tokens=12) for _ in range(2))
    assert first == second == plain
    assert warm.rounds < cold.rounds


def test_the_default_drafter_is_blend(engine, tmp_path):
    engine.save(tmp_path)
    assert json.loads((tmp_path / "state.json").read_text())["drafter"]["name"] == "blend"


def test_a_prompt_past_the_memory_limit_is_refused():
    model = tiny_model(max_position_embeddings=2**15)
    with Engine(model, "ngram", nodes=8, memory_limit="1MiB") as engine:
        with pytest.raises(MemoryError):
            engine.complete(prompt(2**14), max_new_tokens=1)
        assert engine.complete(prompt(), max_new_tokens=4)[0] == new_tokens(model, prompt(), max_new_tokens=4)


def test_the_runner_has_a_name_and_a_reason():
    fused, generic, hooked = tiny_model(), tiny_model("gemma2"), tiny_model()
    hooked.model.norm.register_forward_hook(lambda *ignored: None)
    runners = [Engine(each, "ngram").runner for each in (fused, generic, hooked)]
    assert [runner.name for runner in runners] == ["fused", "generic", "plain"]
    assert runners[1].reason
    assert "hook" in runners[2].reason


def test_a_call_that_does_not_learn_leaves_only_statistics(model):
    with Engine(model, nodes=8) as engine:
        engine.generate(prompt(), max_new_tokens=12, learn=False)
        rounds = [engine.complete(prompt(), max_new_tokens=12, learn=learn)[1].rounds for learn in (False, True, True)]
        assert engine.stats.requests == 4
    assert rounds[0] == rounds[1] > rounds[2]


def test_a_seed_does_what_manual_seed_would_for_one_call(engine):
    settings, before = {"max_new_tokens": 12, "do_sample": True, "temperature": 2.0}, torch.get_rng_state()
    first, again, other = (engine.generate(prompt(), seed=seed, **settings).tolist() for seed in (5, 5, 6))
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(5)
    assert first == again == engine.generate(prompt(), **settings).tolist() != other
    assert engine.complete(prompt(), seed=5, **settings)[0] == first[0][-12:]


@pytest.mark.parametrize(("presence", "frequency"), [(2.0, 0.0), (0.0, 2.0), (-1.0, 1.5)])
def test_presence_and_frequency_penalties(model, engine, presence, frequency):
    def penalise(input_ids, scores):
        counts = torch.bincount(input_ids[0, prompt().shape[1] :], minlength=scores.shape[-1])
        return scores - presence * (counts > 0) - frequency * counts

    expected = model.generate(prompt(), max_new_tokens=40, logits_processor=[penalise])
    assert not torch.equal(expected, model.generate(prompt(), max_new_tokens=40))
    penalties = {"presence_penalty": presence, "frequency_penalty": frequency}
    assert torch.equal(engine.generate(prompt(), max_new_tokens=40, **penalties), expected)
    with accelerate(model, "ngram", nodes=8):
        assert torch.equal(model.generate(prompt(), max_new_tokens=40, **penalties), expected)


def test_on_token_sees_each_token_and_may_end_the_answer(answer, plain):
    seen = []
    assert answer(prompt(), max_new_tokens=12, on_token=seen.append) == seen == plain
    last = plain[4]
    assert answer(prompt(), max_new_tokens=12, on_token=lambda token: token == last) == plain[: plain.index(last) + 1]


def test_cancel_ends_its_own_call_alone(answer, plain):
    cancel = threading.Event()
    assert answer(prompt(), max_new_tokens=12, cancel=cancel) == plain
    with pytest.raises(Cancelled):
        answer(prompt(), max_new_tokens=12, cancel=cancel, on_token=lambda token: cancel.set())
    with pytest.raises(Cancelled):
        answer(prompt(), max_new_tokens=12, cancel=cancel)
    assert answer(prompt(), max_new_tokens=12) == plain


def test_map_keeps_the_order_and_takes_settings_for_each_prompt(model, engine):
    prompts, lengths = [prompt(3 + seed, seed) for seed in range(5)], [6, 20, 6, 1, 6]
    jobs = (each if n == 6 else (each, {"max_new_tokens": n}) for each, n in zip(prompts, lengths, strict=True))
    tokens, stats = zip(*engine.map(jobs, 2, max_new_tokens=6), strict=True)
    assert list(tokens) == [new_tokens(model, each, max_new_tokens=n) for each, n in zip(prompts, lengths, strict=True)]
    assert [(type(each), each.requests, each.tokens) for each in stats] == [(Tally, 1, n) for n in lengths]
    with pytest.raises(ValueError, match="batch_size"):
        list(engine.map(prompts, batch_size=0))


def test_threads_share_an_engine_and_run_their_own_callbacks(model, engine):
    def call(seed):
        threads = set()
        tokens, _ = engine.complete(
            prompt(seed=seed), max_new_tokens=8, on_token=lambda token: threads.add(threading.get_ident())
        )
        return tokens, threads == {threading.get_ident()}

    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(call, range(4)))
    assert answers == [(new_tokens(model, prompt(seed=seed), max_new_tokens=8), True) for seed in range(4)]


# Each makes transformers' settings from the twelve tokens of the plain answer, and must change that answer.
SETTINGS = {
    "generation_config": lambda plain: {"generation_config": GenerationConfig(max_new_tokens=7, suppress_tokens=plain)},
    "overridden_config": lambda plain: {"generation_config": GenerationConfig(max_new_tokens=7), "max_new_tokens": 3},
    "max_length": lambda plain: {"max_length": 14},
    "default_length": lambda plain: {},
    "return_dict_in_generate": lambda plain: {"max_new_tokens": 5, "return_dict_in_generate": True},
    "output_scores": lambda plain: {"max_new_tokens": 5, "return_dict_in_generate": True, "output_scores": True},
}
SETTINGS |= {
    name: lambda plain, make=make: {"max_new_tokens": 12} | make(plain)
    for name, make in {
        "eos_token_id": lambda plain: {"eos_token_id": [plain[5], plain[3]]},
        "min_new_tokens": lambda plain: {"eos_token_id": plain[1], "min_new_tokens": 6},
        "min_length": lambda plain: {"eos_token_id": plain[1], "min_length": 15},
        "forced_eos_token_id": lambda plain: {"forced_eos_token_id": 2},
        "stop_strings": lambda plain: {
            "stop_strings": [byte_tokenizer().decode(plain[3:5])],
            "tokenizer": byte_tokenizer(),
        },
        "logits_processor": lambda plain: {"logits_processor": LogitsProcessorList([no_even_tokens])},
        "stopping_criteria": lambda plain: {"stopping_criteria": StoppingCriteriaList([has_fourteen_tokens])},
        "prefix_allowed_tokens_fn": lambda plain: {"prefix_allowed_tokens_fn": lambda row, tokens: [5, 6, 7]},
        "attention_mask": lambda plain: {"attention_mask": (torch.arange(9) >= 4).long()[None]},
        "repetition_penalty": lambda plain: {"repetition_penalty": 0.2},
        "no_repeat_ngram_size": lambda plain: {"no_repeat_ngram_size": 1, "max_new_tokens": 40},
        "bad_words_ids": lambda plain: {"bad_words_ids": [plain[2:4]]},
        "sequence_bias": lambda plain: {"sequence_bias": {(plain[2],): -100.0}},
        "begin_suppress_tokens": lambda plain: {"begin_suppress_tokens": plain[:1]},
    }.items()
}


@pytest.mark.filterwarnings("ignore:Using the model-agnostic default")
@pytest.mark.parametrize("name", SETTINGS)
def test_transformers_settings_give_its_tokens(model, engine, answer, plain, name):
    expected, before = new_tokens(model, prompt(), **SETTINGS[name](plain)), engine.stats.requests
    assert answer(prompt(), **SETTINGS[name](plain)) == expected != plain
    assert engine.stats.requests == before + 1  # only speculated calls are counted


@pytest.mark.parametrize("only_the_best", [{"top_k": 1}, {"top_p": 1e-6}, {"min_p": 1.0}], ids=str)
def test_sampling_filters(answer, plain, only_the_best):
    settings = {"max_new_tokens": 12, "do_sample": True, "temperature": 5.0, "seed": 0}
    assert answer(prompt(), **settings, **only_the_best) == plain != answer(prompt(), **settings)


def test_the_models_own_generation_config_applies(model, answer, plain, monkeypatch):
    monkeypatch.setattr(model, "generation_config", GenerationConfig(max_new_tokens=5, suppress_tokens=plain[:1]))
    assert answer(prompt()) == new_tokens(model, prompt()) != plain[:5]


def test_a_streamer_gets_transformers_calls(model, answer, plain):
    ours, theirs = Recorder(), Recorder()
    model.generate(prompt(), max_new_tokens=12, streamer=theirs)
    assert answer(prompt(), max_new_tokens=12, streamer=ours) == plain
    assert ours.calls == theirs.calls


@pytest.mark.parametrize("method", ["complete", "map"])
@pytest.mark.parametrize(
    "settings",
    [{"num_beams": 3}, {"attention_mask": (torch.arange(9) != 4).long()[None]}],
    ids=["num_beams", "mask_with_a_gap"],
)
def test_what_cannot_be_speculated_goes_to_transformers(model, plain, method, settings):
    settings = settings | {"max_new_tokens": 12}
    with Engine(model, "ngram", nodes=8) as engine, pytest.warns(UserWarning, match="decoding without speculation"):
        tokens, stats = (
            next(engine.map([prompt()], **settings)) if method == "map" else engine.complete(prompt(), **settings)
        )
    assert tokens == new_tokens(model, prompt(), **settings) != plain
    assert (stats.requests, stats.tokens, stats.rounds) == (1, 12, 12)


def test_a_setting_that_transformers_refuses_is_refused(answer):
    with pytest.raises(ValueError, match="max_new_tokenz"):
        answer(prompt(), max_new_tokenz=4)


def test_metric_names_in_full(model):
    with Engine(model, nodes=8, learn_on="cpu") as engine:
        names = {line.split()[0] for line in Metrics(engine).text().splitlines()}
    assert {f"onlinespec_{name}_total" for name in (*COUNTERS.split(), "dropped_requests")} <= names
    assert {f"onlinespec_{name}" for name in ("accepted_length", "weights_version", "learner_up")} <= names


def is_packed(model):
    return isinstance(model.model.layers[0].self_attn.q_proj.weight, kernels.PackedTensor)


def test_a_gguf_file_stays_packed_or_is_expanded(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    path = write_gguf(tmp_path / "model.gguf")
    packed, tokenizer = load_gguf(path, device="cpu")
    assert (is_packed(packed), packed.dtype, tokenizer.decode(tokenizer.encode("abc"))) == (True, torch.float32, "abc")
    with Engine(packed, "none") as alone, Engine(packed, nodes=8) as engine:
        answers = [each.complete(prompt(), max_new_tokens=6)[0] for each in (alone, engine, engine)]
        assert (answers, engine.runner.name) == ([answers[0]] * 3, "fused")
    assert load_gguf(str(path), torch.bfloat16, "cpu")[0].dtype == torch.bfloat16
    assert is_packed(load_model(path, None, "cpu")[0])
    expanded, _ = load_model(path, "float32", "cpu")
    assert not is_packed(expanded)
    torch.testing.assert_close(expanded.model.embed_tokens(prompt()), packed.model.embed_tokens(prompt()))
    (cut := tmp_path / "cut.gguf").write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(ValueError, match=r"cut\.gguf"):
        load_gguf(cut)


@pytest.mark.filterwarnings("ignore:quantising to")
@pytest.mark.parametrize("format", ["q8_0", "q4_0"])
def test_quantize_packs_in_place_as_load_model_does(folder, format):
    in_place, loaded = load_model(folder, "float32", "cpu")[0], load_model(folder, "float32", "cpu", quantize=format)[0]
    assert not is_packed(in_place)
    quantize(in_place, format)
    assert is_packed(in_place)
    assert is_packed(loaded)
    assert torch.equal(in_place(prompt()).logits, loaded(prompt()).logits)


def test_the_kernels_of_packed_weights():
    blocks = gguf.quantize(torch.randn(16, 64).numpy(), gguf.GGMLQuantizationType.Q8_0)
    values = torch.from_numpy(gguf.dequantize(blocks, gguf.GGMLQuantizationType.Q8_0))
    matrix, x, rows = kernels.pack(torch.from_numpy(blocks), "Q8_0"), torch.randn(3, 64), torch.empty(2, 64)
    kernels.unpack_rows(matrix, torch.tensor([9, 1]), out=rows)
    assert torch.equal(rows, values[[9, 1]])
    torch.testing.assert_close(kernels.packed_linear(x, matrix), x @ values.T, atol=0.3, rtol=0)
    assert torch.equal(torch.nn.functional.linear(x, kernels.PackedTensor(matrix)), kernels.packed_linear(x, matrix))


def test_the_kernels_of_sums_and_low_rank_updates():
    x, added, out, down, up = (torch.randn(shape) for shape in ((3, 32), (3, 32), (3, 32), (4, 32), (32, 4)))
    kernels.scale_add(x, added=added, out=out)
    torch.testing.assert_close(out, x + added)
    kernels.add_low_rank(x, [kernels.LowRank(down, up, 0.5)], [out])
    torch.testing.assert_close(out, x + added + 0.5 * x @ down.T @ up.T, atol=1e-4, rtol=1e-4)


def test_the_kernels_of_recurrent_layers():
    slots, path, counts = torch.tensor([0]), torch.arange(3)[None], torch.tensor([3])
    chain = kernels.tree_ancestors(torch.tensor([[-1, 0, 1]]))
    shapes = [(1, 3, 2, 16)] * 3 + [(1, 3, 2)] * 2 + [(2,)] * 2
    inputs, (advanced, committed) = kernels.DeltaInputs(*map(torch.randn, shapes)), torch.zeros(2, 1, 2, 16, 16)
    as_tree = kernels.gated_delta(inputs, committed, slots, chain)
    torch.testing.assert_close(as_tree, kernels.gated_delta(inputs, advanced, slots))
    kernels.commit_delta(inputs, committed, slots, path, counts)
    assert advanced.any()
    torch.testing.assert_close(committed, advanced)

    x, weight, history = torch.randn(1, 3, 8), torch.randn(8, 3), torch.zeros(1, 3, 8)
    expected = torch.nn.functional.conv1d(x.mT, weight[:, None], padding=2, groups=8)[..., :3].mT
    torch.testing.assert_close(kernels.tree_conv(x, weight, None, history, slots, chain), expected)
    kernels.commit_history(x, history, slots, path, counts)
    assert torch.equal(history, x)


def test_verification_takes_penalties_and_min_p():
    logits, root = torch.tensor([[[0.0, 3.0, 2.0, 0.0]]]), torch.tensor([[1]])
    tree, start = (logits, root, torch.tensor([[-1]])), torch.tensor([0])
    penalties = kernels.Penalties(torch.ones(1), torch.tensor([2.0]), torch.zeros(1), start, start, root)
    assert kernels.verify_tree(*tree, kernels.Sampling.create(1), start, penalties=penalties).tolist() == [[2]]
    for seed in range(8):
        hot = kernels.Sampling.create(1, temperature=9.0, seed=seed)
        assert kernels.verify_tree(*tree, hot, start, min_p=torch.ones(1)).tolist() == [[1]]


def test_the_numbers_judge_and_the_check_of_a_judge():
    assert same_numbers("So 3 + 4 = 7.", "That makes 4 + 3 = 7 in all.")
    assert not same_numbers("So 3 + 4 = 8.", "So 3 + 4 = 7.")
    assert not same_numbers("We add them.", "We add them up.")
    asked = []
    assert "0 of 5" in check_judge(lambda draft, target: bool(asked.append(draft)))
    assert len(asked) == 10


def test_a_draft_with_its_own_tokenizer(model, tokenizer, continued):
    own, draft = byte_tokenizer(reverse=True), tiny_model(seed=1, vocab_size=260)
    reasoner = LookaheadReasoner(model, tokenizer, draft, method="lr", depth=1, step_tokens=4, draft_tokenizer=own)
    ours, theirs = (torch.tensor([each.encode("Why?")]) for each in (tokenizer, own))
    assert reasoner.generate(ours, max_new_tokens=8, draft_input_ids=theirs).text == continued("Why?", 8)


@pytest.mark.parametrize(
    ("record", "text"),
    [
        ({"Question": "Why?"}, "Why?"),
        ({"turns": ["Why?", "And then?"]}, "Why?"),
        ({"instruction": "Add.", "input": "1 2"}, "Add.\n\n1 2"),
        ({"conversations": [{"from": "human", "value": "Why?"}, {"from": "gpt", "value": "So."}]}, "Why?"),
        ({"system": "Be brief.", "prompt": "Why?"}, "Be brief.\n\nWhy?"),
    ],
    ids=["question", "turns", "instruction", "conversations", "system"],
)
def test_run_reads_each_kind_of_record(run, continued, record, text):
    assert [result["text"] for result in run([record], "--drafter ngram")] == [continued(text)]


def test_prompt_files_may_be_compressed_or_parquet(tmp_path):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress(b'{"ask": "Why?"}\n'))
    parquet.write_table(pyarrow.table({"ask": ["Why?"]}), tmp_path / "a.parquet")
    for name in ("a.jsonl.gz", "a.parquet"):
        assert [each.text for each in read_prompts(tmp_path / name, prompt_key="ask")] == ["Why?"]


def test_runs_results(run, continued):
    whole = continued("Why?")
    body = {"model": "other", "prompt": "How?", "max_tokens": 2, "stop": "\n"}
    batch_line = {"custom_id": "b", "url": "/v1/completions", "body": body}
    first, second = run([{"prompt": "Why?", "task_id": 7}, batch_line], f"--memory-limit 16MiB --stop={whole[5:8]}")
    assert first.keys() >= {"prompt", "text", "id", "tokens", "rounds", "seconds", "stats"}
    assert (first["prompt"], first["text"], first["id"]) == ("Why?", whole[: whole.index(whole[5:8])], 7)
    assert (second["text"], second["id"], second["tokens"]) == (continued("How?", 2), "b", 2)


def test_a_seeded_run_repeats_at_any_batch_size(run):
    flags = "--temperature 3 --top-k 0 --top-p 0.9 --min-p 0.01 --presence-penalty 1 --seed 3 --batch-size"
    alone, together = ([each["text"] for each in run(["Why?"] * 3, f"{flags} {size}")] for size in (1, 3))
    assert alone == together
    assert len(set(alone)) == 3


def test_export_distils_an_eagle3_from_a_blend_state(run, folder, tmp_path):
    run(["Why?", "How?"], f"--state-dir {tmp_path / 'state'}")
    places = ["--model", folder, "--state-dir", tmp_path / "state", "--out", tmp_path / "drafter"]
    assert main(["export", *map(str, places), "--dtype", "fp32", "--device", "cpu", "--limit", "1"]) == 0
    assert "Eagle3" in json.loads((tmp_path / "drafter" / "config.json").read_text())["architectures"][0]

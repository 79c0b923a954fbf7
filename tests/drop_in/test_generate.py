"""`generate` with the engine against `generate` without it, with drafts that are right, wrong and in between."""

import copy
import pickle
import random
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import transformers
from transformers import GenerationConfig, LogitsProcessor, StoppingCriteria, TextIteratorStreamer

from kernel_helpers import assert_distributed_as
from onlinespec_fast import Engine, accelerate
from onlinespec_fast.learners import Ogd
from tiny import Oracle, byte_tokenizer, left_padded, prompt, tiny_model

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation")


@pytest.fixture(scope="module")
def model():
    return tiny_model()


@pytest.fixture(params=[1.0, 0.7, 0.0], ids=["right", "partly-right", "wrong"])
def accuracy(request):
    return request.param


class Tape:
    def __init__(self):
        self.calls = []

    def put(self, value):
        self.calls.append(value.tolist())

    def end(self):
        self.calls.append("end")


def assert_same(model, accuracy, make_arguments, **oracle):
    """Compares the result and all that a streamer hears. The oracle knows the text past every stop."""
    tapes, arguments = (Tape(), Tape()), make_arguments()
    plain = model.generate(**arguments, streamer=tapes[0])
    unstopped = {
        k: v for k, v in make_arguments().items() if k not in ("eos_token_id", "stop_strings", "stopping_criteria")
    }
    answers = model.generate(
        **unstopped | {"return_dict_in_generate": False, "output_scores": False, "output_logits": False}
    )
    engine = Engine(model, Oracle(answers, accuracy, decoys=2, vocabulary=model.config.vocab_size, **oracle), nodes=16)
    actual = engine.generate(**make_arguments(), streamer=tapes[1])
    if arguments.get("return_dict_in_generate"):
        assert actual.keys() == plain.keys()
        for key in plain.keys() - {"cache"}:
            torch.testing.assert_close(actual[key], plain[key], atol=2e-4, rtol=2e-4)
    else:
        assert actual.tolist() == plain.tolist()
    assert tapes[1].calls == tapes[0].calls
    return engine, actual


@pytest.mark.parametrize("as_list", [False, True])
def test_eos_inside_an_accepted_block(model, accuracy, as_list):
    first, second, third = model.generate(prompt(), max_new_tokens=3)[0, -3:].tolist()
    assert third not in (first, second)
    arguments = {"inputs": prompt(), "max_new_tokens": 20, "eos_token_id": [63, third] if as_list else third}
    engine, output = assert_same(model, accuracy, lambda: arguments)
    assert output.shape[1] == 9 + 3 == 9 + engine.stats.tokens


@pytest.mark.parametrize("limit", [{"max_new_tokens": 1}, {"max_new_tokens": 2}, {"max_length": 12}, {}], ids=str)
@pytest.mark.filterwarnings("ignore:Using the model-agnostic default")
def test_length_limits(model, accuracy, limit):
    assert_same(model, accuracy, lambda: {"inputs": prompt(), **limit}, depth=9)


@pytest.mark.parametrize("with_scores", [False, True])
@pytest.mark.parametrize("where", ["argument", "config"])
def test_a_stop_string_inside_an_accepted_block(accuracy, with_scores, where):
    model, tokenizer = tiny_model(vocab_size=90), byte_tokenizer()
    stop = tokenizer.decode(model.generate(prompt(), max_new_tokens=4)[0, -2:])
    arguments = {"inputs": prompt(), "max_new_tokens": 20, "tokenizer": tokenizer}
    arguments |= {"return_dict_in_generate": True, "output_scores": True} if with_scores else {}
    if where == "config":
        model.generation_config.stop_strings = [stop]
    else:
        arguments["stop_strings"] = [stop]
    _, output = assert_same(model, accuracy, lambda: arguments)
    assert (len(output.scores) if with_scores else output.shape[1] - 9) == 4


def test_streaming_splits_no_character():
    model, tokenizer, text = tiny_model(vocab_size=260), byte_tokenizer(), "你好🙂"
    tokens = tokenizer.encode(text)

    def spell(input_ids, scores):
        return torch.where(torch.arange(260) == tokens[input_ids.shape[1] - 9], 0.0, -torch.inf)[None]

    streamer = TextIteratorStreamer(tokenizer, skip_prompt=True)
    engine = Engine(
        model, Oracle(torch.cat([prompt()[0], torch.tensor(tokens)])[None], depth=7, vocabulary=260), nodes=16
    )
    engine.generate(prompt(), max_new_tokens=len(tokens), logits_processor=[spell], streamer=streamer)
    assert engine.stats.rounds == 2  # the first block ends after two of the emoji's four bytes
    assert "".join(streamer) == text


@pytest.mark.parametrize(
    "settings",
    [
        {"repetition_penalty": 1.5},
        {"no_repeat_ngram_size": 2},
        {"min_new_tokens": 8, "eos_token_id": list(range(20, 50))},
        {"bad_words_ids": [[5], [7, 9]], "sequence_bias": [[[11], 2.0]]},
        {"forced_eos_token_id": 3, "renormalize_logits": True},
        {"prefix_allowed_tokens_fn": lambda row, ids: list(range(2 + 30 * row, 30 + 30 * row))},
        {"encoder_repetition_penalty": 1.5},
        {"prefill_chunk_size": 4},
        {"use_cache": False},
        {
            "return_dict_in_generate": True,
            "output_scores": True,
            "output_logits": True,
            "eos_token_id": list(range(50, 64)),
        },
        {"do_sample": True, "top_k": 1, "temperature": 0.5},
        {"do_sample": True, "min_p": 1.0},
    ],
    ids=lambda settings: next(iter(settings)),
)
@pytest.mark.parametrize("rows", [1, 2])
def test_settings(model, accuracy, settings, rows):
    inputs = left_padded(*[prompt(4).repeat(1, 3), prompt(5, seed=1)][:rows])
    engine, _ = assert_same(model, accuracy, lambda: {**inputs, "max_new_tokens": 20, **settings})
    assert accuracy < 1 or engine.stats.accepted > 0


def test_guidance_runs_the_model_inside_a_processor(model, accuracy):
    assert_same(model, accuracy, lambda: {"inputs": prompt(), "max_new_tokens": 10, "guidance_scale": 1.5})


def test_generation_config_and_its_overrides(accuracy):
    model = tiny_model()
    model.generation_config.update(repetition_penalty=1.3, max_new_tokens=7)
    assert assert_same(model, accuracy, lambda: {"inputs": prompt()})[1].shape[1] == 16
    assert assert_same(model, accuracy, lambda: {"inputs": prompt(), "max_new_tokens": 3})[1].shape[1] == 12
    config = GenerationConfig(max_new_tokens=12, suppress_tokens=[5])
    assert torch.equal(Engine(model, nodes=16).generate(prompt(), config), model.generate(prompt(), config))


def test_a_suppressed_favourite_never_appears(model):
    plain = model.generate(prompt(), max_new_tokens=30)
    favourite, settings = int(plain[0, 9:].mode().values), {"max_new_tokens": 30}
    output = Engine(model, Oracle(plain), nodes=16).generate(prompt(), suppress_tokens=[favourite], **settings)
    assert favourite not in output[0, 9:]
    assert torch.equal(output, model.generate(prompt(), suppress_tokens=[favourite], **settings))


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("eos", [None, list(range(56, 64))], ids=["no-eos", "eos"])
def test_stateful_processors_and_criteria_see_the_same_calls(model, accuracy, rows, eos):
    logs = []

    class Counting(LogitsProcessor, StoppingCriteria):
        def __init__(self, stops):
            self.stops, self.seen = stops, []
            logs.append(self.seen)

        def __call__(self, input_ids, scores):
            self.seen.append(input_ids.tolist())
            if self.stops:
                return torch.arange(len(input_ids)) * 6 + 7 <= len(self.seen)
            return scores + 3 * (torch.arange(64) == len(self.seen))

    def arguments():
        hooks = {"logits_processor": [Counting(False)], "stopping_criteria": [Counting(True)]}
        return {
            **left_padded(*[prompt(), prompt(4, seed=1)][:rows]),
            "max_new_tokens": 20,
            "eos_token_id": eos,
            **hooks,
        }

    assert_same(model, accuracy, arguments)
    assert logs[-2:] == logs[:2]


@pytest.mark.parametrize("eos", [None, 63], ids=["no-eos", "eos"])
def test_criteria_stop_rows_that_run_ahead(model, accuracy, eos):
    def stop(input_ids, scores):
        return torch.tensor([4, 11]) + 9 <= input_ids.shape[1]

    inputs = left_padded(prompt(), prompt(4, seed=1))
    assert_same(
        model, accuracy, lambda: {**inputs, "max_new_tokens": 20, "stopping_criteria": [stop], "eos_token_id": eos}
    )


@pytest.mark.parametrize(
    "settings", [{}, {"repetition_penalty": 1.2, "suppress_tokens": [1]}], ids=["kernel", "processor"]
)
def test_each_row_accepts_its_own_length(model, settings):
    short, long = prompt(3), prompt(11, seed=1)
    inputs, settings = left_padded(short, long), {"max_new_tokens": 20, **settings}
    plain = model.generate(**inputs, **settings)
    right, wrong = Oracle(plain, depth=4), Oracle(plain, accuracy=0)
    wrong.draft = lambda tokens, other=wrong.draft: (right.draft if tokens[:11] == long[0].tolist() else other)(tokens)
    engine = Engine(model, wrong, nodes=16)
    assert torch.equal(engine.generate(**inputs, **settings), plain)
    assert engine.stats.rounds == 20 + 4
    assert torch.equal(plain[:, 11:], torch.cat([model.generate(row, **settings)[:, -20:] for row in (short, long)]))


@pytest.mark.parametrize("rows", [1, 2])
def test_the_returned_cache_continues_the_text(model, rows):
    inputs = left_padded(*[prompt(), prompt(4, seed=1)][:rows])
    first = Engine(model, nodes=16).generate(**inputs, max_new_tokens=6, return_dict_in_generate=True)
    mask = torch.cat([inputs["attention_mask"], torch.ones(rows, 6, dtype=torch.long)], 1)
    second = model.generate(first.sequences, attention_mask=mask, cache=first.cache, max_new_tokens=6)
    assert torch.equal(second, model.generate(**inputs, max_new_tokens=12))


@pytest.mark.parametrize(
    "filters",
    [{"top_p": 0.8, "temperature": 1.5}, {"min_p": 0.2, "repetition_penalty": 1.5}, {"typical_p": 0.7}],
    ids=lambda filters: next(iter(filters)),
)
def test_sampling_follows_the_processed_scores(filters):
    model, settings = tiny_model(vocab_size=8), {"do_sample": True, "max_new_tokens": 1, **filters}
    ids = prompt(vocabulary=8)
    probs = model.generate(ids, **settings, return_dict_in_generate=True, output_scores=True).scores[0].softmax(-1)
    engine = Engine(model, "ngram", nodes=16)
    assert_distributed_as(engine.generate(ids, num_return_sequences=600, **settings)[:, -1], probs)


def test_asking_for_scores_does_not_change_a_seeded_sample(model):
    engine, settings = (
        Engine(model, nodes=16),
        {"do_sample": True, "temperature": 0.8, "top_p": 0.9, "max_new_tokens": 25},
    )
    torch.manual_seed(3)
    sample = engine.generate(prompt(), **settings, num_return_sequences=2)
    torch.manual_seed(3)
    detailed = engine.generate(
        prompt(), **settings, num_return_sequences=2, return_dict_in_generate=True, output_scores=True
    )
    assert torch.equal(detailed.sequences, sample)
    assert not torch.equal(sample[0], sample[1])


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (lambda model: {"num_beams": 2}, "beam search"),
        (lambda model: {"prompt_lookup_num_tokens": 3}, "assisted generation"),
        (lambda model: {"assistant_model": tiny_model(seed=1)}, "assistant_model"),
        (lambda model: {"attention_mask": torch.tensor([[1, 1, 0, 1, 1, 1, 1, 1, 1]])}, "attention mask"),
        (lambda model: {"position_ids": torch.arange(9)[None] * 2}, "position_ids"),
        (lambda model: {"cache": transformers.DynamicCache()}, "`cache`"),
        (lambda model: {"cache_implementation": "static"}, "cache_implementation"),
        (lambda model: {"inputs_embeds": model.model.embed_tokens(prompt(seed=1))}, "inputs_embeds"),
        (lambda model: {"return_dict_in_generate": True, "output_hidden_states": True}, "output_hidden_states"),
    ],
)
def test_what_cannot_be_speculated_warns_once_and_runs_plain(model, arguments, reason):
    engine = Engine(model, "ngram", nodes=16)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outputs = [each.generate(prompt(), max_new_tokens=5, **arguments(model)) for each in (model, engine, engine)]
    assert [reason in str(each.message) for each in caught if "without speculation" in str(each.message)] == [True]
    assert len({str(getattr(output, "sequences", output)) for output in outputs}) == 1
    assert engine.stats.tokens == 0


def test_an_unknown_argument_is_an_error(model):
    with pytest.raises(ValueError, match="temprature"):
        Engine(model, "none").generate(prompt(), max_new_tokens=2, temprature=0.5)


def test_accelerate_serves_pipelines_and_close_undoes_it():
    model = tiny_model(vocab_size=260)
    pipeline = transformers.pipeline("text-generation", model, tokenizer=byte_tokenizer(), device="cpu")
    texts, settings = ["Hello there", "Hi"], {"max_new_tokens": 12, "do_sample": False, "batch_size": 2}
    expected = pipeline(texts, **settings)
    with accelerate(model) as engine:
        assert pipeline(texts, **settings) == expected
        assert engine.stats.requests == 2
        with pytest.raises(ValueError, match="already accelerated"):
            accelerate(model)
        for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            twin.generate(prompt(), max_new_tokens=2)
    assert "generate" not in vars(model)
    assert pipeline(texts, **settings) == expected
    assert engine.stats.requests == 2


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, torch.enable_grad])
def test_learning_works_in_any_grad_mode(mode):
    with mode():
        model, calls = tiny_model(), torch.zeros(())
        engine = Engine(model, learner=Ogd(budget=None), nodes=16)
        counted = engine.generate(
            prompt(), max_new_tokens=8, logits_processor=[lambda ids, scores: scores + 0 * calls.add_(1)]
        )
    assert torch.equal(engine.generate(prompt(), max_new_tokens=8), counted)
    assert calls == 8
    assert engine.stats.updates > 1


def test_calls_from_several_threads(model):
    engine, prompts = Engine(model, learner=Ogd(budget=None)), [prompt(5 + seed, seed) for seed in range(12)]
    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(lambda ids: engine.generate(ids, max_new_tokens=15), prompts))
    assert all(
        torch.equal(out, model.generate(ids, max_new_tokens=15)) for out, ids in zip(outputs, prompts, strict=True)
    )


def test_a_call_from_inside_a_call(model):
    engine, inner = Engine(model, nodes=16), []

    def nested(input_ids, scores):
        inner.append(engine.generate(prompt(seed=1), max_new_tokens=2))
        return scores

    with pytest.warns(UserWarning, match="inside another call"):
        output = engine.generate(prompt(), max_new_tokens=4, logits_processor=[nested])
    assert torch.equal(output, model.generate(prompt(), max_new_tokens=4))
    assert torch.equal(inner[-1], model.generate(prompt(seed=1), max_new_tokens=2))


@pytest.mark.parametrize("seed", range(30))
def test_random_models_trees_and_arguments(seed):
    rng = random.Random(seed)
    family = rng.choice(["llama", "mistral", "qwen2", "qwen3", "gemma", "gpt2"])
    architecture = {"num_hidden_layers": rng.randint(1, 3), "tie_word_embeddings": rng.random() < 0.3}
    architecture |= (
        {} if family == "gpt2" else {"num_key_value_heads": rng.choice([1, 2, 4]), "head_dim": rng.choice([8, 20])}
    )
    architecture |= {"sliding_window": rng.choice([3, 8])} if family == "mistral" else {}
    optional = {
        "eos_token_id": rng.sample(range(2, 64), rng.randint(1, 5)),
        "repetition_penalty": 1.3,
        "no_repeat_ngram_size": 3,
        "min_new_tokens": 4,
        "suppress_tokens": rng.sample(range(64), 9),
        "stopping_criteria": [lambda ids, scores: ids[:, -1] % 19 == 0],
        "return_dict_in_generate": True,
    }
    arguments = {name: value for name, value in optional.items() if rng.random() < 0.35}
    arguments |= {"output_scores": rng.random() < 0.7} if "return_dict_in_generate" in arguments else {}
    arguments |= left_padded(*(prompt(rng.randint(1, 25), rng.randrange(99)) for _ in range(rng.choice([1, 2, 5]))))
    arguments["max_new_tokens"] = rng.randint(5, 30)
    assert_same(
        tiny_model(family, seed, **architecture), rng.choice([0.5, 0.9, 1]), lambda: arguments, depth=rng.randint(1, 9)
    )

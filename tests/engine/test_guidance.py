"""Grammars, predictions and log-probabilities, against plain decoding with llguidance's own masks."""

import json
import pickle
import random
import re

import jsonschema
import llguidance.hf
import llguidance.torch
import pytest
import torch
from llguidance import LLMatcher

from onlinespec_fast import Engine, Grammar, GrammarError
from onlinespec_fast.core.prediction import tokens_used
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.grammars import grammar as grammars
from tiny import Oracle, byte_tokenizer, left_padded, prompt, tiny_model

END = 2
SCHEMA = {
    "type": "object",
    "properties": {
        "harbour": {"type": "string", "maxLength": 9},
        "sea": {"enum": ["Baltic", "Adriatic", "Banda"]},
        "depths": {"type": "array", "items": {"type": "integer", "minimum": 0, "maximum": 99}, "maxItems": 3},
    },
    "required": ["harbour", "sea", "depths"],
}


@pytest.fixture(scope="module")
def model():
    return tiny_model(vocab_size=267, eos_token_id=END, initializer_range=0.5)  # wider than its tokenizer


@pytest.fixture(scope="module")
def tokenizer():
    return byte_tokenizer()


@pytest.fixture
def json_answer(tokenizer):
    return {"grammar": Grammar.json(SCHEMA), "tokenizer": tokenizer, "max_new_tokens": 120}


def plain(model, ids, grammar, tokenizer, **settings):
    """transformers' own loop, with one matcher that sees nothing but the answer."""
    matcher = LLMatcher(llguidance.hf.from_tokenizer(tokenizer), grammar.definition)
    mask = llguidance.torch.allocate_token_bitmask(1, len(tokenizer))

    def allowed(row, text):
        if len(text) > ids.shape[1]:
            assert matcher.consume_token(int(text[-1]))
        llguidance.torch.fill_next_token_bitmask(matcher, mask)
        words = mask[0].tolist()
        return [token for token in range(len(tokenizer)) if words[token // 32] >> token % 32 & 1]

    return model.generate(ids, prefix_allowed_tokens_fn=allowed, **settings)[0, ids.shape[1] :].tolist()


@pytest.mark.parametrize("drafter", ["auto", "none", "eagle3+ngram", "small-lm:1", "hydra", "sibling"])
@pytest.mark.parametrize("nodes", [None, 12])
def test_greedy_output_equals_plain_decoding_under_the_grammar(model, tokenizer, json_answer, drafter, nodes):
    drafter = tiny_model(seed=1, vocab_size=267) if drafter == "sibling" else drafter
    engine = Engine(model, drafter, "none", nodes=nodes)
    for seed in range(2):
        tokens = engine.complete(prompt(seed=seed), **json_answer)[0]
        assert tokens == plain(model, prompt(seed=seed), **json_answer)
        jsonschema.validate(json.loads(tokenizer.decode(tokens[:-1])), SCHEMA | {"additionalProperties": False})


@pytest.mark.parametrize("settings", [{"repetition_penalty": 1.5}, {"sequence_bias": {(40,): 5.0}}], ids=str)
def test_a_grammar_goes_with_penalties_in_the_kernel_and_on_the_host(model, json_answer, settings):
    tokens, stats = Engine(model, nodes=16).complete(prompt(), **json_answer, **settings)
    assert tokens == plain(model, prompt(), **json_answer, **settings)
    assert stats.accepted_length > 2


@pytest.mark.parametrize("settings", [{}, {"repetition_penalty": 1.5, "do_sample": True, "top_p": 0.9}], ids=str)
def test_the_kernel_chooses_under_a_grammar_and_the_host_does_not(model, json_answer, settings, monkeypatch):
    monkeypatch.setattr("onlinespec_fast.engine_core.host_sampling._choose", lambda *_: pytest.fail("the host chose"))
    assert Engine(model, nodes=16).complete(prompt(), **json_answer, **settings)[1].accepted_length > 2


@pytest.mark.parametrize("drafter", ["ngram", "small-lm:1"])
def test_a_seed_gives_the_same_sample_with_and_without_drafts(model, json_answer, drafter):
    engine, undrafted = Engine(model, drafter, "none", nodes=16), Engine(model, "none")
    samples = set()
    for seed in range(4):
        settings = json_answer | {"do_sample": True, "temperature": 1.5, "top_k": 20, "top_p": 0.9, "seed": seed}
        samples.add(tuple(tokens := engine.complete(prompt(), **settings)[0]))
        assert tokens == undrafted.complete(prompt(), **settings)[0]
    assert len(samples) == 4


def test_forced_text_is_drafted_and_forbidden_drafts_are_dropped(model, tokenizer, monkeypatch):
    text, verified, read = "Every character of this is forced.", [], Decoder._read

    def noted(decoder, batch, results):
        verified.extend(batch.tree.tokens[0, 1 : results.nodes].tolist())
        return read(decoder, batch, results)

    monkeypatch.setattr(Decoder, "_read", noted)
    always_wrong = type("Wrong", (), {"draft": lambda self, tokens: tokenizer.encode("####")})()
    settings = {"grammar": Grammar.choice([text]), "tokenizer": tokenizer, "max_new_tokens": 99}
    tokens, stats = Engine(model, always_wrong, nodes=16).complete(prompt(), **settings)
    assert (tokens, stats.rounds) == ([*tokenizer.encode(text), END], 3)
    assert set(verified) <= {-1, *tokens}


def test_the_drafters_own_guesses_are_kept(model, json_answer):
    expected = plain(model, prompt(), **json_answer)
    oracle = Oracle(torch.tensor([prompt()[0].tolist() + expected]), depth=3, decoys=2, vocabulary=260)
    tokens, stats = Engine(model, oracle, nodes=64).complete(prompt(), **json_answer)
    assert tokens == expected
    assert stats.rounds < Engine(model, "ngram", nodes=64).complete(prompt(), **json_answer)[1].rounds


def test_constrained_and_free_requests_share_rounds(model, tokenizer, json_answer):
    digits = json_answer | {"grammar": Grammar.regex(r"\d{3}/[a-c]{20}")}
    jobs = [
        (prompt(5 + seed, seed), each) for seed, each in enumerate([json_answer, digits, {"max_new_tokens": 40}] * 2)
    ]
    answers = [tokens for tokens, _ in Engine(model, "eagle3+ngram", "none", nodes=8).map(jobs)]
    for (ids, settings), tokens in zip(jobs, answers, strict=True):
        free = model.generate(ids, max_new_tokens=40)[0, ids.shape[1] :].tolist()
        assert tokens == (plain(model, ids, **settings) if "grammar" in settings else free)
    assert re.fullmatch(r"\d{3}/[a-c]{20}", tokenizer.decode(answers[1][:-1]))


@pytest.mark.parametrize("detailed", [False, True])
def test_generate_constrains_every_row(model, json_answer, detailed):
    prompts = [prompt(4, 1), prompt(9, 2)]
    output = Engine(model, nodes=8).generate(**left_padded(*prompts), **json_answer, return_dict_in_generate=detailed)
    for ids, row in zip(prompts, (output.sequences if detailed else output)[:, 9:].tolist(), strict=True):
        assert row[: row.index(END) + 1] == plain(model, ids, **json_answer)


def test_the_grammar_holds_without_speculation_too(model, tokenizer, json_answer):
    with pytest.warns(UserWarning, match="beam search"):
        output = Engine(model).generate(prompt(), num_beams=3, **json_answer)
    jsonschema.validate(json.loads(tokenizer.decode(output[0, 9:], skip_special_tokens=True)), SCHEMA)


def test_a_grammar_that_fails_on_a_draft_fails_only_an_answer_that_goes_there(model, json_answer, monkeypatch):
    expected, after = plain(model, prompt(), **json_answer), grammars._State.after

    def failing_at(is_fatal):
        def failing(state, token):
            if is_fatal(token):
                raise GrammarError("too complex")
            return after(state, token)

        monkeypatch.setattr(grammars._State, "after", failing)

    engine = Engine(model, nodes=16)
    failing_at(lambda token: token not in expected)
    assert engine.complete(prompt(), **json_answer)[0] == expected
    failing_at(lambda token: token == expected[20])
    doomed, other = engine.submit(prompt(), **json_answer), engine.submit(prompt(), max_new_tokens=30)
    with pytest.raises(GrammarError, match="too complex"):
        doomed.result()
    assert other.result()[0] == model.generate(prompt(), max_new_tokens=30)[0, 9:].tolist()


def nested(depth):
    return {"type": "array", "items": nested(depth - 1)} if depth else {}


@pytest.mark.parametrize(
    ("schema", "cause"),
    [
        ({"type": "foo"}, "Invalid type: foo"),
        ({"type": "array", "uniqueItems": True}, "uniqueItems"),
        ({"$ref": "#/nowhere"}, "/nowhere"),
        ({"$ref": "#"}, "no text fits it"),
        ({"type": "string", "pattern": "(?=a)"}, "look-around"),
        ({"type": "integer", "minimum": 3, "maximum": 2}, "minimum"),
        ({"properties": {str(name): {} for name in range(501)}}, "501 properties in one object"),
        ({"anyOf": [{}] * 5000}, "5001 subschemas"),
        ({"const": "a" * 2**18}, "too large"),
        (nested(40), "nested more than 32 deep"),
        ({"allOf": [{"type": "string", "pattern": f"x{each}"} for each in range(200)]}, "more than 2 seconds"),
        ([], "must be a JSON object"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_schema_is_refused_by_its_cause(model, tokenizer, schema, cause):
    with pytest.raises(GrammarError, match=cause):
        Engine(model, "none").complete(prompt(), grammar=Grammar.json(schema), tokenizer=tokenizer)


def test_a_grammar_that_would_overflow_the_stack_is_refused(tokenizer):
    chain = "".join(f"r{index}: r{index + 1}\n" for index in range(15_000))
    with pytest.raises(GrammarError, match="too long a chain"):
        Grammar(f'start: r0\n{chain}r15000: "a"').compile(tokenizer)


def test_objects_stay_open_where_several_subschemas_describe_one(tokenizer):
    parts = [{"properties": {name: {"const": 1}}, "required": [name]} for name in "ab"]
    for schema in ({"allOf": parts}, parts[0] | {"required": ["a", "b"]}):
        matcher = Grammar.json(schema).compile(tokenizer)
        assert matcher.consume_tokens(tokenizer.encode('{"a": 1, "b": 1}'))
        assert matcher.is_accepting()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"grammar": Grammar.json()}, "needs `tokenizer`"),
        ({"grammar": SCHEMA, "tokenizer": byte_tokenizer()}, "must be a Grammar"),
        ({"grammar": Grammar.json(), "tokenizer": byte_tokenizer(), "eos_token_id": None}, "eos_token_id"),
        ({"prediction": "text"}, "list of token ids"),
        ({"prediction": [267]}, "each below 267"),
        ({"logprobs": 21}, "from 0 to 20"),
        ({"logprobs": 1, "num_beams": 2}, "because the call asks for beam search"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_settings(model, settings, cause):
    with pytest.raises(ValueError, match=cause):
        Engine(model, "none").complete(prompt(), max_new_tokens=4, **settings)


def test_a_compiled_grammar_can_be_sent_to_a_replica(tokenizer):
    (grammar := Grammar.json(SCHEMA)).compile(tokenizer)
    assert pickle.loads(pickle.dumps(grammar)).definition == grammar.definition


@pytest.mark.parametrize("drafter", ["auto", "hydra"])
def test_a_prediction_saves_rounds_and_changes_nothing(model, drafter):
    settings = {"max_new_tokens": 150, "eos_token_id": None}
    answer = model.generate(prompt(), **settings)[0, 9:].tolist()
    edited = [*answer[:30], 7, 8, 9, *answer[30:70], *answer[80:110], 7, *answer[111:]]
    rounds = []
    for prediction in (answer, edited, random.Random(0).choices(range(260), k=99)):
        tokens, stats = Engine(model, drafter, "none", nodes=16).complete(prompt(), prediction=prediction, **settings)
        assert tokens == answer
        rounds.append(stats.rounds)
    assert rounds[0] <= 14
    assert rounds[1] <= 35 < rounds[2]


def test_the_tokens_of_a_prediction_that_were_used():
    prediction = list(range(100, 140))
    assert tokens_used(prediction, prediction) == 40
    assert tokens_used(prediction, [1, 2, *prediction[:10], 3, *prediction[15:30], 139, 4]) == 25
    assert tokens_used(prediction, prediction[:2] * 3) == 2
    assert tokens_used([], [1, 2]) == tokens_used(prediction, []) == 0


def assert_scored(tokens, model, ids, top):
    logprobs = model(torch.cat([ids, torch.tensor([tokens])], 1)).logits[0, ids.shape[1] - 1 : -1].log_softmax(1)
    best = logprobs.topk(top)
    assert [list(token.top) for token in tokens] == best.indices.tolist()
    actual = [[token.logprob, *token.top.values()] for token in tokens]
    expected = torch.cat([logprobs[range(len(tokens)), tokens][:, None], best.values], 1)
    torch.testing.assert_close(torch.tensor(actual), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("settings", [{}, {"do_sample": True, "top_k": 3}, {"sequence_bias": {(40,): 5.0}}], ids=str)
def test_logprobs_are_the_models_own(model, json_answer, settings):
    heard = []
    tokens = Engine(model, nodes=8).complete(prompt(), logprobs=3, on_token=heard.append, **json_answer, **settings)[0]
    assert_scored(tokens, model, prompt(), 3)
    assert_scored(pickle.loads(pickle.dumps(heard)), model, prompt(), 3)


def test_a_given_text_is_scored_in_few_rounds_and_not_counted(model):
    engine, text = Engine(model, nodes=16), [*prompt(20)[0].tolist(), END, *prompt(27, 1)[0].tolist()]
    tokens, stats = engine.complete(prompt(1), forced_tokens=text, logprobs=1, repetition_penalty=2.0)
    assert (tokens, stats.rounds, engine.stats.tokens) == (text, 3, 0)
    assert_scored(tokens, model, prompt(1), 1)


def test_cached_tokens_are_counted(model):
    engine = Engine(model, "none", reuse_prefix=True)
    assert [engine.complete(prompt(40), max_new_tokens=2)[1].cached_tokens for _ in range(2)] == [0, 39]

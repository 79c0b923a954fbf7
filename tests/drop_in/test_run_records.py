"""What `run` does with the parts of a record, and with its sampling flags."""

import json

import pytest

from onlinespec_fast.cli import main
from onlinespec_fast.engine_core.core import EngineCore
from onlinespec_fast.engine_core.weight_stamps import Checksums
from tiny import TOOL_TEMPLATE, byte_tokenizer, tiny_model

TIDE = {"type": "function", "function": {"name": "tide", "arguments": '{"port": "Brest"}'}}
QUESTION = {"role": "user", "content": "When?"}
CALLING = {"role": "assistant", "content": None, "tool_calls": [TIDE]}
RECORDS = {
    "[call tide Brest]": {"messages": [QUESTION, CALLING, QUESTION]},
    "<tool>14:05": {"messages": [QUESTION, {"role": "tool", "content": "14:05"}]},
    "[offer tide]": {"messages": [QUESTION], "tools": [TIDE]},
    "<system>In French.": {"system": "In French.", "conversations": [{"from": "human", "value": "Hi"}]},
}
ONLY_USERS = "{% for message in messages if message.role == 'user' %}{{ message.content }}{% endfor %}"


@pytest.fixture
def run(tmp_path, capsys):
    """Returns the results, or the error's message."""
    tiny_model(vocab_size=260, eos_token_id=2).save_pretrained(tmp_path)

    def call(records, *options, template=TOOL_TEMPLATE):
        tokenizer = byte_tokenizer()
        tokenizer.chat_template = template
        tokenizer.save_pretrained(tmp_path)
        (tmp_path / "prompts.jsonl").write_text("\n".join(map(json.dumps, records)))
        files = ["--model", tmp_path, "--prompts", tmp_path / "prompts.jsonl", "--dtype", "fp32", "--device", "cpu"]
        status = main(["run", *map(str, [*files, "--drafter", "ngram", "--max-new-tokens", 12, *options])])
        out, errors = capsys.readouterr()
        return errors if status else list(map(json.loads, out.split("\n")[:-1]))

    return call


def texts(results):
    return [result["text"] for result in results]


def test_every_part_reaches_the_model(run, monkeypatch):
    shown, submit = [], EngineCore.submit
    monkeypatch.setattr(EngineCore, "submit", lambda core, given: shown.append(given.prompts[0]) or submit(core, given))
    run(RECORDS.values())
    for needed, tokens in zip(RECORDS, shown, strict=True):
        assert needed in byte_tokenizer().decode(tokens)


@pytest.mark.parametrize("record", RECORDS.values())
def test_a_part_that_the_template_would_drop_is_refused(run, record):
    assert "line 2: the model's chat template has no place for" in run(["Hi", record], template=ONLY_USERS)


def test_tools_need_a_template(run):
    assert "no chat template" in run([RECORDS["[offer tide]"]], template=None)


def test_results_carry_ids_and_resume_by_them(run, tmp_path):
    records = [{"id": 0, "prompt": "a"}, {"question_id": "q7", "prompt": "a"}, {"prompt": "a"}]
    assert [result.get("id", "none") for result in run(records)] == [0, "q7", "none"]
    run(records[:1], "--out", tmp_path / "out.jsonl")
    assert "choose another --out" in run(records[1:], "--out", tmp_path / "out.jsonl")


def test_a_seed_repeats_a_run_at_any_batch_size(run):
    sampled = [texts(run(["a"] * 3, "--temperature", 1, "--seed", 5, "--batch-size", size)) for size in (1, 3)]
    assert sampled[0] == sampled[1]
    assert len(set(sampled[0])) == 3


def test_sampling_flags(run):
    (greedy,) = texts(run(["a"]))
    for narrow in (["--top-k", 1], ["--top-p", 0.001], ["--min-p", 1]):
        assert texts(run(["a"], "--temperature", 2, *narrow)) == [greedy]
    assert texts(run(["a"], "--repetition-penalty", 0.1)) != [greedy]
    stop = next(character for character in greedy[2:] if character.isalnum())
    (stopped,) = run(["a"], "--stop", stop)
    assert (stopped["text"], stopped["tokens"] < 12) == (greedy.partition(stop)[0], True)
    assert "--top-p has no effect without a --temperature" in run(["a"], "--top-p", 0.5)
    assert "--temperature should be greater than or equal to 0" in run(["a"], "--temperature", -1)


def test_answers_under_a_schema_a_pattern_or_a_grammar(run, tmp_path):
    (schema := tmp_path / "schema.json").write_text('{"enum": [[1], [2]]}')
    (grammar := tmp_path / "grammar.lark").write_text('start: "yes" | "no"')
    assert set(texts(run(["a", "b"], "--json-schema", schema))) <= {"[1]", "[2]"}
    assert set(texts(run(["a", "b"], "--grammar", grammar))) <= {"yes", "no"}
    body = {"messages": [QUESTION], "structured_outputs": {"choice": ["own"]}}
    line = {"custom_id": "r", "method": "POST", "url": "/v1/chat/completions", "body": body}
    assert texts(run([line, "a"], "--regex", "ë{2}")) == ["own", "ëë"]
    assert "--json-schema" in run(["a"], "--json-schema", grammar)
    assert "--regex (: the grammar cannot be used" in run(["a"], "--regex", "(")


def test_a_shared_prefix_is_reused_without_reading_the_weights(run, monkeypatch):
    monkeypatch.setattr(Checksums, "stamp", lambda self: pytest.fail("the weights were read"))
    first, second = run(["a" * 300, "a" * 300 + "b"], "--batch-size", 1)
    assert (first["stats"]["cached_tokens"], second["stats"]["cached_tokens"] > 256) == (0, True)


def test_another_chat_template(run, tmp_path):
    (template := tmp_path / "tools.jinja").write_text(TOOL_TEMPLATE)
    records = [RECORDS["[offer tide]"]]
    assert texts(run(records, "--chat-template", template, template=ONLY_USERS)) == texts(run(records))


def test_a_batch_file_brings_its_own_settings(run):
    sampled = {"messages": [QUESTION], "temperature": 1, "seed": 3, "max_completion_tokens": 5}
    lines = [("chat/completions", body) for body in (sampled, sampled, {"model": "any", "messages": [QUESTION]})]
    lines.append(("completions", {"prompt": "<user>When?<|im_start|>assistant"}))
    batch = [
        {"custom_id": f"r{i}", "method": "POST", "url": f"/v1/{url}", "body": body}
        for i, (url, body) in enumerate(lines)
    ]
    results = run(batch, "--max-new-tokens", 8, template=TOOL_TEMPLATE.strip())
    assert [(result["id"], result["tokens"]) for result in results] == [("r0", 5), ("r1", 5), ("r2", 8), ("r3", 8)]
    assert results[0]["text"] == results[1]["text"]
    assert results[2]["text"] == results[3]["text"]

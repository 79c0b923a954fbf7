import bz2
import gzip
import json
import lzma

import pyarrow.parquet
import pytest

from onlinespec_fast.commands.prompts import PromptError, read_prompts


def user(text):
    return {"role": "user", "content": text}


TEXTS = ["What is 1,5 + 2; roughly?", 'Say "你好" to Zoë']
JSONL = "".join(json.dumps({"prompt": text}, ensure_ascii=False) + "\n" for text in TEXTS)
QUOTED = ['"' + text.replace('"', '""') + '"' for text in TEXTS]
FILES = {
    "plain.jsonl": JSONL,
    "blank-lines.jsonl": "\n" + JSONL.replace("\n", "\n \n"),
    "keys.jsonl": JSONL.replace('"prompt"', '"Question "'),
    "no-suffix": JSONL,
    "list.json": json.dumps([{"PROMPT": text, "id": 1} for text in TEXTS], indent=2),
    "strings.json": json.dumps(TEXTS),
    "wrapped.json": json.dumps({"version": 1, "data": [{"question": text} for text in TEXTS]}),
    "turns.jsonl": "\n".join(json.dumps({"turns": [text, "Again"]}) for text in TEXTS),
    "messages.jsonl": "\n".join(json.dumps({"messages": [{"Role": "User", "content": text}]}) for text in TEXTS),
    "sharegpt.json": json.dumps(
        [{"conversations": [{"from": "human", "value": text}, {"from": "gpt", "value": "No."}]} for text in TEXTS]
    ),
    "alpaca.json": json.dumps([{"instruction": text, "input": "", "output": "No."} for text in TEXTS], indent=1),
    "beside.jsonl": "\n".join(json.dumps({"prompt": text, "messages": [user(text)]}) for text in TEXTS),
    "batch.jsonl": "\n".join(json.dumps({"custom_id": "a", "body": {"messages": [user(text)]}}) for text in TEXTS),
    "commas.csv": f"id,Prompt\n1,{QUOTED[0]}\n\n2,{QUOTED[1]}\n",
    "semicolons.csv": f"Exported prompts;;\n;;\nID; Question;\n1;{QUOTED[0]};\n2;{QUOTED[1]};\n;;\n",
    "one-column.csv": "prompt\n" + "\n".join(QUOTED),
    "tabs.tsv": f"prompt\tid\n{TEXTS[0]}\t1\n{TEXTS[1]}\t2\n",
    "lines.txt": f"{TEXTS[0]}  \n\n{TEXTS[1]}",
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")]
)
def test_files_as_people_save_them(tmp_path, name, encoding, newline):
    (tmp_path / name).write_bytes(FILES[name].replace("\n", newline).encode(encoding))
    assert [prompt.messages for prompt in read_prompts(tmp_path / name)] == [
        [{"role": "user", "content": text}] for text in TEXTS
    ]


def test_a_conversation_keeps_its_history(tmp_path):
    roles = ["system", "user", "assistant", "user"]
    messages = [{"role": role, "content": f"Turn {index}"} for index, role in enumerate(roles)]
    (tmp_path / "chat.jsonl").write_text(json.dumps({"messages": messages}))
    assert read_prompts(tmp_path / "chat.jsonl")[0].messages == messages


SYSTEM, BOT = {"role": "system", "content": "Be brief."}, {"role": "assistant", "content": "No."}


@pytest.mark.parametrize(
    ("record", "messages"),
    [
        (
            {"system": "Be brief.", "conversations": [{"from": "human", "value": "Hi", "weight": 1}]},
            [SYSTEM, user("Hi")],
        ),
        ({"system_prompt": "Be brief.", "question": "Hi"}, [SYSTEM, user("Hi")]),
        ({"system": "Be brief.", "messages": [SYSTEM, user("Hi")]}, [SYSTEM, user("Hi")]),
        ({"system": "", "tools": [], "prompt": "Hi"}, [user("Hi")]),
        ({"messages": [SYSTEM | {"role": "developer"}, user("Hi")]}, [SYSTEM, user("Hi")]),
        ({"instruction": "Sort.", "input": "2 1", "history": [["Hi", "No."]]}, [user("Hi"), BOT, user("Sort.\n\n2 1")]),
        ({"prompt": "Hi", "messages": [user("Hi"), BOT, user("Why?"), BOT]}, [user("Hi"), BOT, user("Why?")]),
    ],
)
def test_all_that_shapes_a_prompt_is_kept(tmp_path, record, messages):
    (tmp_path / "a.jsonl").write_text(json.dumps(record))
    assert read_prompts(tmp_path / "a.jsonl")[0].messages == messages


@pytest.mark.parametrize(("suffix", "module"), [(".gz", gzip), (".bz2", bz2), (".xz", lzma), ("", gzip)])
@pytest.mark.parametrize("name", ["plain.jsonl", "commas.csv"])
def test_compressed_files(tmp_path, monkeypatch, name, suffix, module):
    path, packed = tmp_path / (name + suffix), module.compress(FILES[name].encode() + b"\n" * 2000)
    path.write_bytes(packed)
    assert [prompt.text for prompt in read_prompts(path)] == TEXTS
    monkeypatch.setattr("onlinespec_fast.commands.records.MAX_FILE_BYTES", 1000)
    with pytest.raises(PromptError, match="larger than"):
        read_prompts(path)
    path.write_bytes(packed[:20])
    with pytest.raises(PromptError, match="damaged or cut short"):
        read_prompts(path)


def test_parquet(tmp_path):
    path, tools = tmp_path / "a.parquet", [{"name": "tide", "parameters": {"port": 1}}, {"name": "wind"}]
    rows = [{"id": 0, "messages": [user("Hi") | {"name": "Zoë"}], "tools": tools}, {"id": 1, "messages": [user("Ho")]}]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path)
    first, second = read_prompts(path)
    assert [first.messages, second.messages] == [row["messages"] for row in rows]
    assert (first.tools, second.tools) == ([{"type": "function", "function": tool} for tool in tools], [])
    assert (first.identity, second.place) == ({"id": 0}, f"{path}, row 2")
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(PromptError, match="not valid Parquet"):
        read_prompts(path)


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.csv", "Title\nprompt,Ticket Text\nno,Hi\n"), ("a.json", '{"prompt": "no", "ticket text": "Hi"}')],
)
def test_any_column_can_hold_the_prompt(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert read_prompts(tmp_path / name, prompt_key="Ticket text")[0].messages == [user("Hi")]
    with pytest.raises(PromptError, match="subject"):
        read_prompts(tmp_path / name, prompt_key="subject")


def test_a_legacy_encoding_must_be_named(tmp_path):
    (tmp_path / "a.txt").write_bytes("Hello\nZoë".encode("cp1252"))
    with pytest.raises(PromptError, match=r"line 2: not valid utf-8.*--encoding"):
        read_prompts(tmp_path / "a.txt")
    assert read_prompts(tmp_path / "a.txt", "cp1252")[1].text == "Zoë"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.jsonl", JSONL + '\n{"prompt": oops}', "line 4: not valid JSON"),
        ("a.jsonl", '{"prompt": "a"\n{"prompt": "b"}', "starts on line 1"),
        ("a.jsonl", JSONL + '{"prompt": "a", "question": "b"}', "line 3: both prompt and question"),
        ("a.jsonl", '{"prompt": "a", "Prompt": "b"}', "line 1: two keys differ only in case"),
        ("a.jsonl", '{"text": "a"}', "line 1: none of prompt, question"),
        ("a.jsonl", '{"prompt": 7}', "line 1: prompt must be text"),
        ("a.jsonl", '{"prompt": " "}', "line 1: prompt is empty"),
        ("a.jsonl", '{"prompt": "\\ud83d"}', "surrogate"),
        ("a.jsonl", '{"messages": [{"role": "narrator", "content": "a"}]}', "unknown role"),
        ("a.jsonl", json.dumps({"prompt": "b", "messages": [user("a")]}), "choose one with --prompt-key"),
        ("a.jsonl", json.dumps({"system": "b", "messages": [SYSTEM, user("a")]}), "system differs"),
        ("a.jsonl", json.dumps({"prompt": "a", "tool_calls": [{"name": "b"}]}), "inside the assistant's message"),
        ("a.jsonl", json.dumps({"prompt": "a", "tools": [{}]}), "needs a name"),
        ("a.jsonl", json.dumps({"messages": [BOT | {"function_call": "f"}, user("a")]}), "'function_call' is not"),
        ("a.jsonl", json.dumps({"url": "/v1/embeddings", "body": {}}), "/v1/embeddings cannot be answered"),
        ("a.jsonl", json.dumps({"url": "/v1/completions", "body": {"prompt": "a", "n": 2}}), "gets one answer"),
        ("a.jsonl", json.dumps({"custom_id": 1, "body": {"messages": [user("a")], "audio": 1}}), "audio: this param"),
        ("a.xlsx", "PK\3\4", "a zip archive"),
        ("a.json", '["a", null]', "item 2"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.csv", "prompt\nfine\nHello, world\n", "line 3: more cells than columns"),
        ("a.csv", 'id,prompt\n1,"never closed\n2,b\n', "line 2: not valid CSV"),
        ("a.csv", "id,text\n1,a\n", "no header"),
        ("a.txt", "\n\n", "holds no prompts"),
        ("a.txt", "fine\nPK\0\3", "line 2: a NUL"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_file_is_explained(tmp_path, name, text, message):
    (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(PromptError, match=message):
        read_prompts(tmp_path / name)

"""The README's example runs as written, and the links between the repository's Markdown files resolve."""

import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

from tiny import TOOL_TEMPLATE, byte_tokenizer, tiny_model

ROOT = Path(__file__).parents[2]
HUB_ID = "HuggingFaceTB/SmolLM2-135M-Instruct"
GENERATED = ("build", "dist", "results", "__pycache__")


def pages(folder):
    """Finds the Markdown files, outside environments, caches and build output."""
    yield from sorted(folder.glob("*.md"))
    for child in sorted(folder.iterdir()):
        hidden = child.name.startswith(".") and child.name not in (".github", ".ci")
        if child.is_dir() and not (hidden or child.name in GENERATED or (child / "pyvenv.cfg").exists()):
            yield from pages(child)


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """Names the headings as GitHub does, which numbers those that repeat."""
    headings = re.findall(r"^#+ +(.*?) *$", prose(page), re.MULTILINE)
    names = [re.sub(r"\]\(.*?\)|[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {f"{name}-{seen}" if (seen := names[:index].count(name)) else name for index, name in enumerate(names)}


def broken_links(page):
    text, broken = re.sub(r"`[^`\n]*`", "", prose(page)), []
    for link in re.findall(r"\]\(([^)\s]+)", text) + re.findall(r"^\[[^]]+\]: +(\S+)", text, re.MULTILINE):
        if (parts := urlsplit(link)).scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        if not target.exists() or (parts.fragment and target.suffix == ".md" and parts.fragment not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.filterwarnings("error:decoding without speculation")
def test_the_readme_s_first_example_runs(tmp_path, capsys):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    assert example.count(f'"{HUB_ID}"') == 1
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = TOOL_TEMPLATE
    tokenizer.save_pretrained(tmp_path)
    tiny_model(vocab_size=len(tokenizer)).save_pretrained(tmp_path)
    names = {}
    exec(example.replace(f'"{HUB_ID}"', repr(str(tmp_path))), names)
    with names["engine"] as engine:
        assert (engine.runner.name, engine.stats.requests) == ("fused", 1)
    assert "tokens per target pass" in capsys.readouterr().out


@pytest.mark.parametrize("page", list(pages(ROOT)), ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_resolve(page):
    assert broken_links(page) == []


def test_broken_links_are_found(tmp_path):
    good = ["a.md", "#the-papers-rule", "a.md#the-papers-rule-1", "https://example.com/b.md"]
    bad = ["b.md", "#comment", "a.md#the-papers-rule-2"]
    links = " ".join(f"[`text`]({link})" for link in good + bad)
    (page := tmp_path / "a.md").write_text("# The paper's `rule`\n" * 2 + f"```\n# comment\n[x](y)\n```\n{links}")
    assert broken_links(page) == bad

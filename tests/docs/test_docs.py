"""Runs the code in the manual, the docstrings and the examples, with training cut short.

`quoted_output` says how a page quotes what its code prints, and how those figures are checked.
"""

import ast
import re
import runpy
import shlex
import sys
import textwrap
import tomllib
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from quoted_output import wrong_quotes

from udrl.agents import UnbiasedPG
from udrl.cli import main

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
# A set of real paths, since udrl/envs and udrl/agents are links.
SOURCES = sorted(
    {path.resolve() for top in ("udrl", "envs", "agents") for path in (ROOT / top).rglob("*.py")}
)
BLOCK = re.compile(r"^( *)```(\w+)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
LINK = re.compile(r"\]\((?!http)([^)#]*)#?([^)]*)\)")


def short_name(path):
    return path.relative_to(ROOT).as_posix()


def runnable(text):
    """The blocks of a page or a docstring that we run, as (language, code, the text up to the next such block)."""
    blocks = [
        block
        for block in BLOCK.finditer(text)
        if block[2] in ("python", "toml")
        or (block[2] == "sh" and re.search("^ *udrl ", block[3], re.MULTILINE))
    ]
    ends = [block.start() for block in blocks[1:]] + [len(text)]
    return [
        (block[2], textwrap.dedent(block[3]), text[block.end() : end])
        for block, end in zip(blocks, ends, strict=False)
    ]


def docstrings_with_code():
    for path in SOURCES:
        source = path.read_text(encoding="utf-8")
        if "```" not in source:  # most have no example, and parsing is slow
            continue
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ClassDef | ast.FunctionDef) and runnable(ast.get_docstring(node) or ""):
                yield pytest.param(ast.get_docstring(node), id=f"{short_name(path)}:{node.name}")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A function that runs a text's blocks in order, in an empty folder, checks its quotes, and returns the output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", warnings.showwarning)  # the command replaces it
    plt.switch_backend("Agg")

    def run_command(line):
        monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
        with pytest.raises(SystemExit) as stop:
            main()
        assert stop.value.code == 0, (line, capsys.readouterr().err)

    def run_blocks(text):
        names, output, wrong = {"__name__": "__main__"}, "", []
        for language, code, text_below in runnable(text):
            if language == "python":
                exec(compile(code, "<example>", "exec"), names)
            elif language == "toml":
                named = re.match(r"# (\w+\.toml)\n", code)
                Path(named[1] if named else "plant.toml").write_text(code)
            else:
                for line in re.findall("^udrl .*", code.replace("\\\n", " "), re.MULTILINE):
                    run_command(line)
            printed = capsys.readouterr().out
            output += printed
            if quotes := wrong_quotes(code, text_below, printed):
                wrong.append(f"The text quotes {quotes}, but its code printed:\n{printed}")
        assert not wrong, "\n".join(wrong)
        return output

    yield run_blocks
    plt.close("all")


@pytest.fixture
def brief_training(monkeypatch):
    learn = UnbiasedPG.learn

    def briefly(agent, steps=None, *arguments, **options):
        agent.batch_size = 20_000
        return learn(agent, min(steps or 40_000, 40_000), *arguments, **options)

    monkeypatch.setattr(UnbiasedPG, "learn", briefly)


def write_help_desk_log(path):
    rng, tickets, lines = np.random.default_rng(0), 0, ["tickets,helped"]
    for helped, event in zip(rng.integers(2, size=2000), rng.random(2000), strict=True):
        lines.append(f"{tickets},{helped}")
        tickets = tickets + 1 if event < 0.25 else max(tickets - (event < 0.6 + 0.3 * helped), 0)
    Path(path).write_text("\n".join(lines))


@pytest.mark.usefixtures("brief_training")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if runnable(page.read_text(encoding="utf-8"))], ids=short_name
)
def test_pages(page, run):
    text = page.read_text(encoding="utf-8")
    write_help_desk_log("log.csv")
    assert run(text)
    for picture in re.findall(r"\(figures/(tutorial-.*)\)", text):
        assert Path(picture).exists(), f"The page shows {picture}, and its code does not draw it."


def test_a_wrong_figure_fails_its_page(run):
    page = "```python\nprint(1 / 8)\n```\n\n```text\n{}\n```\n"
    assert run(page.format(0.125))
    with pytest.raises(AssertionError, match=r"quotes \['0.126'\]"):
        run(page.format(0.126))


@pytest.mark.parametrize("docstring", list(docstrings_with_code()))
def test_docstring_examples(docstring, run):
    printed = run(docstring)
    assert printed or "print(" not in docstring


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples(example, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr(sys, "argv", [str(example), "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
    assert any(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=short_name)
def test_links(page):
    """As they are followed in the repository. `make docs` checks them in the site."""
    for target, anchor in LINK.findall(BLOCK.sub("", page.read_text(encoding="utf-8"))):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall("^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert anchor in anchors


def test_the_call_centres_guide_shows_its_example():
    _, listing, _ = runnable((DOCS / "call-centre.md").read_text(encoding="utf-8"))[0]
    assert tomllib.loads(listing) == tomllib.loads((ROOT / "examples/networks/call_centre.toml").read_text())


def test_every_page_is_in_the_navigation():
    listed = re.findall(r"\S+\.md$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.MULTILINE)
    assert {DOCS / page for page in listed} == set(DOCS.rglob("*.md"))


@pytest.mark.parametrize("page", PAGES, ids=short_name)
def test_named_files_exist(page):
    pattern = r"\b(?:benchmarks|examples|tests)/[\w/]+\.(?:py|toml)"
    named = re.findall(pattern, page.read_text(encoding="utf-8"))
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_every_settings_class_is_listed():
    page = (DOCS / "reference" / "settings.md").read_text(encoding="utf-8")
    listed = re.findall(r"`(\w+Settings)`", page)
    sources = "".join(path.read_text(encoding="utf-8") for path in SOURCES)
    assert sorted(listed) == sorted(re.findall(r"^class (\w+Settings):", sources, re.MULTILINE))

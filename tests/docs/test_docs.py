"""Runs the code in the README, the docs and the examples, with training cut short."""

import re
import runpy
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

from udrl.agents import UnbiasedPG
from udrl.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def runnable(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [
        (kind, code)
        for kind, code in blocks
        if kind in ("python", "toml") or re.search("^udrl ", code, re.MULTILINE)
    ]


def write_help_desk_log(path):
    rng, tickets, lines = np.random.default_rng(0), 0, ["tickets,helped"]
    for helped, event in zip(rng.integers(2, size=2000), rng.random(2000), strict=True):
        lines.append(f"{tickets},{helped}")
        tickets = tickets + 1 if event < 0.25 else max(tickets - (event < 0.6 + 0.3 * helped), 0)
    Path(path).write_text("\n".join(lines))


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)], ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", warnings.showwarning)
    learn = UnbiasedPG.learn

    def briefly(agent, steps, *arguments, **options):
        agent.batch_size = 20_000
        return learn(agent, min(steps, 300_000), *arguments, **options)

    monkeypatch.setattr(UnbiasedPG, "learn", briefly)
    write_help_desk_log("log.csv")
    names = {"__name__": "__main__"}
    for kind, code in runnable(page):
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
        elif kind == "toml":
            Path("plant.toml").write_text(code)
        else:
            for line in re.findall("^udrl .*", code.replace("\\\n", " "), re.MULTILINE):
                monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
                with pytest.raises(SystemExit) as stop:
                    main()
                assert stop.value.code == 0, (line, capsys.readouterr().err)
    assert capsys.readouterr().out


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples(example, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr(sys, "argv", [str(example), "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
    assert any(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall("^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]

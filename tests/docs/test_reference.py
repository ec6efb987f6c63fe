"""Every public name is in the reference, and its docstring says what a caller needs."""

import ast
import dataclasses
import inspect
import pkgutil
import re
import textwrap
from pathlib import Path

import pytest

import udrl
from udrl.support import validation

PAGES = sorted((Path(__file__).parents[2] / "docs" / "reference").glob("*.md"))
DIRECTIVE = re.compile(r"^::: (\S+)(?:\n +options:\n +members: \[(.*)\])?", re.MULTILINE)
# What the reference shows: each name, with the members that it picks, or None for all of them.
LISTED = dict(
    match.groups() for page in PAGES for match in DIRECTIVE.finditer(page.read_text(encoding="utf-8"))
)
PUBLIC = [
    f"{module.__name__}.{name}"
    for module in (udrl, udrl.agents, udrl.envs, udrl.learned)
    for name in module.__all__
]
VALIDATORS = {name for name, _ in inspect.getmembers(validation, inspect.isfunction)}


def syntax(function):
    return ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]


def returns(function):
    return ast.unparse(syntax(function).returns) != "None"


def raises(function):
    """Whether its own body raises, or has an argument validated."""
    return any(
        isinstance(node, ast.Raise) or (isinstance(node, ast.Name) and node.id in VALIDATORS)
        for node in ast.walk(syntax(function))
    )


def missing_sections(function):
    needed = {"Returns:": returns(function), "Raises:": raises(function)}
    return [section for section, need in needed.items() if need and section not in (function.__doc__ or "")]


def shown_methods(kind, picked):
    """The methods that the reference shows. It leaves out those without a docstring."""
    names = vars(kind) if picked is None else re.findall(r"\w+", picked)
    members = {name: getattr(kind, name) for name in names if not name.startswith("_")}
    return {name: member for name, member in members.items() if inspect.isroutine(member) and member.__doc__}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_listed_with_an_example(name):
    thing = pkgutil.resolve_name(name)
    assert thing in map(pkgutil.resolve_name, LISTED), f"Add `::: {name}` to a page in docs/reference."
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    assert is_error or re.search(r"Example:\n(.*\n)*? *```python", thing.__doc__)


@pytest.mark.parametrize("name", LISTED)
def test_docstrings_say_what_is_returned_and_raised(name):
    thing = pkgutil.resolve_name(name)
    assert thing.__doc__
    if inspect.isfunction(thing):
        assert missing_sections(thing) == []
        return
    missing = {key: missing_sections(method) for key, method in shown_methods(thing, LISTED[name]).items()}
    assert {key: sections for key, sections in missing.items() if sections} == {}
    constructor = vars(thing).get("__init__")
    if constructor and not dataclasses.is_dataclass(thing) and raises(constructor):
        assert "Raises:" in thing.__doc__ + (constructor.__doc__ or "")


def test_a_missing_section_is_noticed():
    def halve(count: int) -> int:
        """Half of it."""
        if count % 2:
            raise ValueError(count)
        return count // 2

    assert missing_sections(halve) == ["Returns:", "Raises:"]

"""The folders are small, and all of them are installed."""

import os
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
MOST_MODULES = 12


def modules_by_folder(top):
    """Every folder that has Python files, with their names. It follows the links to envs/ and agents/."""
    walk = os.walk(ROOT / top, followlinks=True)
    found = {Path(folder): [name for name in names if name.endswith(".py")] for folder, _, names in walk}
    return {folder.relative_to(ROOT): names for folder, names in found.items() if names}


def test_every_folder_is_a_listed_package():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = modules_by_folder("udrl")
    assert settings["tool"]["setuptools"]["packages"] == sorted(".".join(folder.parts) for folder in folders)
    # import-linter does not look into a folder without one.
    assert [folder for folder, names in folders.items() if "__init__.py" not in names] == []


def test_no_folder_is_crowded():
    for top in ("udrl", "tests", "benchmarks", "examples"):
        for folder, names in modules_by_folder(top).items():
            assert len(set(names) - {"__init__.py"}) <= MOST_MODULES, folder

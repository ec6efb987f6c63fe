"""What was released keeps working. Each folder here was written by the release that it is named after."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium as gym
import interface
import numpy as np
import pytest
from gymnasium.envs.registration import load_env_creator
from saved_files import AGENTS, COMMANDS, READERS, printed_json

from udrl.agents import UnbiasedPG

RELEASES = [path.parent for path in Path(__file__).parent.glob("*/interface.json")]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


SAVED_FILES = [
    path.parent / name
    for path in sorted(Path(__file__).parent.glob("*/contents.json"))
    for name in recorded(path.parent, "contents")
]


def short_name(path):
    return f"{path.parent.name}/{path.name}"


def accepts_every_old_call(now, then):
    was_required = {name for name, _, default in then if default == "required"}  # it may now be left out
    now = [[name, kind, "required" if name in was_required else default] for name, kind, default in now]
    positional = [each for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
    added = [each for each in now if each not in then]
    return (
        now[: len(positional)] == positional
        and all(each in now for each in then)
        and all(default != "required" or kind.startswith("VAR_") for _, kind, default in added)
    )


def test_a_changed_signature_is_noticed():
    then = [["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "KEYWORD_ONLY", "1"]]
    assert accepts_every_old_call([*then, ["c", "KEYWORD_ONLY", "0"]], then)
    assert accepts_every_old_call([["a", "POSITIONAL_OR_KEYWORD", "None"], then[1]], then)
    assert not accepts_every_old_call([then[0], ["b", "KEYWORD_ONLY", "required"]], then)
    assert not accepts_every_old_call([*then, ["c", "KEYWORD_ONLY", "required"]], then)
    assert not accepts_every_old_call([["c", "POSITIONAL_OR_KEYWORD", "0"], *then], then)
    assert not accepts_every_old_call([then[0], ["b", "KEYWORD_ONLY", "2"]], then)


@pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")
def test_signatures():
    now = interface.signatures()
    for release in RELEASES:
        for name, then in recorded(release, "interface")["signatures"].items():
            assert name in now
            assert then is None or accepts_every_old_call(now[name], then), (release.name, name)


@each_release
def test_flags(release):
    now, then = interface.flags(), recorded(release, "interface")["flags"]
    assert then.keys() <= now.keys()
    # Every value that it took still works. Left out, it now picks what trains best.
    assert {flag for flag in then if then[flag] not in (now[flag], "required")} <= {"train --estimator"}
    assert all(now[flag] != "required" for flag in now.keys() - then.keys())


@each_release
def test_entry_points(release):
    for name, (single, vector, limit) in recorded(release, "interface")["environments"].items():
        options = {"network": release / "network.toml"} if name == "udrl/Network-v0" else {}
        env = gym.make(name, **options)
        assert env.spec.max_episode_steps == limit
        assert isinstance(env.unwrapped, load_env_creator(single))
        assert load_env_creator(vector)(num_envs=3, **options).reset(seed=0)[0].shape[0] == 3


def test_the_package_runs_as_a_module():
    printed = subprocess.run([sys.executable, "-m", "udrl", "--help"], capture_output=True, check=True)
    assert b"sensitivity" in printed.stdout


def test_every_released_format_has_a_file():
    def version(path):
        if path.suffix == ".npz":
            return int(np.load(path)["format_version"])
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read("manifest.json"))["format_version"]

    for kind, versions in {"agent": {1, 2, 3, 4}, "model": {1, 2}, "transitions": {1, 2}}.items():
        assert {version(path) for path in SAVED_FILES if path.name.startswith(kind)} == versions


@pytest.mark.parametrize("path", SAVED_FILES, ids=short_name)
def test_saved_files_open_whole(path):
    read = READERS[path.name](path)
    for key, values in recorded(path.parent, "contents")[path.name].items():
        assert read[key] == pytest.approx(values, rel=1e-5), key


@pytest.mark.parametrize("path", [path for path in SAVED_FILES if path.stem in AGENTS], ids=short_name)
def test_saved_agents_train_on_in_their_own_environment(path):
    agent = UnbiasedPG.load(path)
    before = agent.num_timesteps
    agent.set_env(gym.make(agent.origin["id"], **agent.origin["options"]))
    assert agent.learn(10_000, reset_num_timesteps=False).num_timesteps >= before + 10_000


def has_the_fields(now, then):
    if isinstance(then, dict):
        return all(key in now and has_the_fields(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return isinstance(now, list) and all(map(has_the_fields, now, then))
    return then is None or isinstance(now, str) == isinstance(then, str)


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")
def test_json_keeps_its_fields(command, tmp_path):
    printed = {}  # by the log that the command reads, if it reads one
    for release in RELEASES:
        log = (release / "log.csv").read_bytes() if "{folder}" in COMMANDS[command] else None
        if log not in printed:
            printed[log] = printed_json(command, release, tmp_path / release.name)
        now, then = printed[log], recorded(release, command)
        assert has_the_fields(now, then), release.name
        assert now["format_version"] >= then["format_version"], release.name

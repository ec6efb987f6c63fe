"""Saves a file of every kind, with what it must read as. At a release: python saved_files.py COMMIT/

For a commit that released only a format of the agent, name the agents after the folder.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
from typer.testing import CliRunner

import udrl
from udrl.agents import UnbiasedPG
from udrl.cli import app
from udrl.learned import DynamicsModel, Transitions, fit_dynamics

SMALL_URNS = {"particles": 4, "urns": 2, "thresholds": 3}
#: The environment, its options, the policy and its options.
AGENTS = {
    "agent-discrete": ("NModel", {"load": 0.5}, "MlpPolicy", {"net_arch": [4]}),
    "agent-network": ("Network", {"network": "network.toml"}, "MlpPolicy", {"net_arch": [4]}),
    "agent-continuous": ("Ehrenfest", SMALL_URNS, "MlpPolicy", {"net_arch": [4]}),
    "agent-stochastic": ("Ehrenfest", SMALL_URNS, "MlpPolicy", {"net_arch": [4], "stochastic": True}),
    "agent-constant": ("Ising", {"side": 2}, "ConstantPolicy", {}),
    "agent-pools": ("Network", {"network": "pools.toml"}, "MlpPolicy", {"net_arch": [4]}),
}
#: Trained on `shop`, so with one-hot inputs, a joint action and masks.
OWN_AGENT = "agent-own"
MODELS = ("model-gaussian", "model-categorical", "model-module", "model-lagged", "model-binned")
QUICK = "--seed 0 --replications 100 --json"
COMMANDS = {
    "train": "train --load 0.3 --steps 1e4 --out {scratch} --json",
    "evaluate": f"evaluate threshold:4 constant:1 --load 0.3 {QUICK}",
    "gradient": f"gradient mm1 -o service_rate=8 {QUICK}",
    "rates": f"rates CrissCross -o regime=IL {QUICK}",
    "report": f"sensitivity {{folder}}/log.csv --state jobs --action fast --cost 1,2 --out {{scratch}} {QUICK}",
}


class Linear(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mean, self.log_std = torch.nn.Linear(2, 1), torch.nn.Parameter(torch.zeros(1))

    def forward(self, states, actions):
        return torch.distributions.Normal(self.mean(torch.cat([states, actions], dim=1)), self.log_std.exp())


def shop():
    def step(stock, orders, demand):
        return (max(stock[0] + orders.sum() - demand, 0),)

    def cost(stock, orders):
        return (stock[0] - 1) ** 2 + 0.1 * orders[0] + 0.3 * orders[1]

    def allowed(stock, orders):
        return stock[0] + orders.sum() <= 3

    return udrl.envs.StepEnv(step, cost, [0], [2, 3], {0: 0.4, 2: 0.6}, low=0, high=3, allowed=allowed)


def read_agent(path):
    agent = UnbiasedPG.load(path, shop() if path.stem == OWN_AGENT else None)
    observations = np.arange(3)[:, None] + np.arange(agent.observation_space.shape[0])
    if isinstance(agent.action_space, gym.spaces.Box):
        choices = agent.predict(observations, deterministic=True)[0]
    else:
        choices = agent.action_probabilities(observations)
    adam = agent.get_parameters()["policy.optimizer"]["state"].values()
    return {
        "choices": choices.ravel().tolist(),
        "adam": [float(state["exp_avg_sq"].sum()) for state in adam],
        "counts": [agent.num_timesteps, agent.batch_size],
    }


def read_model(path):
    model = DynamicsModel.load(path, Linear() if "module" in path.name else None)
    data = model.data
    return {
        "log densities": model.log_density(data.states, data.actions, data.next_states)[:5].tolist(),
        "calibration": [model.calibration.loss, *model.calibration.coverage[0.9]],
        "counts": [len(data), len(model.members)],
    }


def read_transitions(path):
    data = Transitions.from_npz(path)
    return {
        "sums": [part.sum() for part in (data.states, data.actions, data.next_states)],
        "layout": [data.layout.lags, data.layout.period or 0, len(data.runs())],
    }


def read_network(path):
    env = gym.make("udrl/Network-v0", network=path)
    return {"cost": [udrl.exact(udrl.closed_loop(env, udrl.envs.rule(env, "proportional"))).mean]}


READERS = {
    **{f"{name}.zip": read_agent for name in (*AGENTS, OWN_AGENT)},
    **{f"{name}.zip": read_model for name in MODELS},
    "transitions.npz": read_transitions,
    "transitions-lagged.npz": read_transitions,
    "network.toml": read_network,
    "pools.toml": read_network,
}
NETWORK = """format_version = 1

[classes.new]
arrival_rate = 0.5
routing = { rework = 0.3 }
buffer = 12

[classes.rework]
holding_cost = 3
buffer = 4

[servers.lathe]
rates = { new = 1.6, rework = 2.0 }
may_idle = true

[servers.bench]
rates = { rework = 1.0 }
"""


POOLS = """format_version = 1

[classes.calls]
arrival_rate = 2.0
abandonment_rate = 0.5
abandonment_cost = 2
routing = { letters = 0.5 }
buffer = 5
loss_cost = 4

[classes.letters]
service_scv = 2
buffer = 3

[servers.clerks]
count = 2
rates = { calls = 1.5, letters = 2.0 }
"""


def printed_json(command, folder, scratch):
    words = [word.format(folder=folder, scratch=scratch) for word in COMMANDS[command].split()]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    return json.loads(result.stdout)


def logged_steps(step, names):
    rng, state, rows = np.random.default_rng(0), 0, []
    for action in rng.integers(2, size=300):
        following = step(state, action, rng)
        rows.append((state, action, following))
        state = following
    return Transitions(*np.transpose(rows), state_names=names[:1], action_names=names[1:])


def save_agent(folder, name):
    if name == OWN_AGENT:
        env, policy, shape = shop(), "MlpPolicy", {"net_arch": [4]}
    else:
        env_name, options, policy, shape = AGENTS[name]
        options = {key: str(folder / value) if key == "network" else value for key, value in options.items()}
        env = gym.make(f"udrl/{env_name}-v0", **options)
    agent = UnbiasedPG(policy, env, policy_kwargs=shape, batch_size=5000, seed=0)
    agent.learn(100_000).save(folder / name)


def record_contents(folder):
    contents = {name: read(folder / name) for name, read in READERS.items() if (folder / name).exists()}
    (folder / "contents.json").write_text(json.dumps(contents, indent=1) + "\n")


def save_all(folder):
    (folder / "network.toml").write_text(NETWORK)
    (folder / "pools.toml").write_text(POOLS)
    for name in (*AGENTS, OWN_AGENT):
        save_agent(folder, name)

    def serve(jobs, fast, rng):
        return max(jobs + rng.choice([1, 0, -1], p=[0.2, 0.4 - 0.2 * fast, 0.4 + 0.2 * fast]), 0)

    queue = logged_steps(serve, ["jobs", "fast"])
    heater = logged_steps(lambda x, on, rng: rng.normal(0.5 * x + on, 0.3), ["temperature", "on"])
    heater.save(folder / "transitions.npz")
    table = np.hstack([queue.states, queue.actions])
    np.savetxt(folder / "log.csv", table, "%d", ",", header="jobs,fast", comments="")
    small = {"max_epochs": 5, "seed": 0}
    fit_dynamics(heater, hidden=[4], ensemble=2, **small).save(folder / "model-gaussian.zip")
    fit_dynamics(queue, hidden=[4], **small).save(folder / "model-categorical.zip")
    fit_dynamics(heater, module=Linear(), **small).save(folder / "model-module.zip")

    frame = pd.DataFrame({"heat": heater.states[:, 0], "on": np.where(heater.actions[:, 0], "yes", "no")})
    lagged = Transitions.from_frame(frame, "heat", "on", lags=2, cycle=4)
    lagged.save(folder / "transitions-lagged.npz")
    fit_dynamics(lagged, kind="gaussian", hidden=[4], **small).save(folder / "model-lagged.zip")
    fit_dynamics(heater, kind="binned", hidden=[4], **small).save(folder / "model-binned.zip")
    record_contents(folder)
    scratch = Path(tempfile.mkdtemp())
    for command in COMMANDS:
        printed = json.dumps(printed_json(command, folder, scratch))
        (folder / f"{command}.json").write_text(printed.replace(str(scratch), "out") + "\n")
    shutil.rmtree(scratch)


if __name__ == "__main__":
    folder, agents = Path(sys.argv[1]), sys.argv[2:]
    for agent in agents:
        save_agent(folder, agent)
    (record_contents if agents else save_all)(folder)

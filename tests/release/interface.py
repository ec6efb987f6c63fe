"""Describes the public interface as plain data. At a release: python interface.py > COMMIT/interface.json"""

import inspect
import json

import gymnasium as gym
import numpy as np
import typer

import udrl
import udrl.cli
from udrl.learned import Transitions, fit_dynamics

MODULES = ("udrl", "udrl.agents", "udrl.envs", "udrl.errors", "udrl.learned")
ENV_MEMBERS = "reset step render"
AGENT_MEMBERS = (
    "learn predict save load set_env set_logger get_parameters set_parameters action_probabilities bias "
    "imitate"
)
ESTIMATE_MEMBERS = (
    "mean stderr interval method biased bias replications samples work pilot_work meeting_times "
    "longest_meeting settings to_dict warnings"
)
REPORT_MEMBERS = (
    "performance gradient mean_shift noise_scale log_odds increments time_outside_data member_performance "
    "data_stderr worst_case regions interval derivatives warnings plot to_dict save logged backtest "
    "named_derivatives policy_is_imitated"
)
TRANSITIONS_MEMBERS = (
    "states actions next_states layout notes save from_env from_csv from_frame from_events from_minari "
    "from_npz"
)


def documented_objects():
    """An example of each object that users get, with the members that the manual lists."""
    env = gym.make("udrl/NModel-v0", load=0.3)
    network = gym.make("udrl/CrissCross-v0", regime="IL")
    chain, quick = udrl.closed_loop(env, 1), {"seed": 0, "replications": 100}
    coin = np.random.default_rng(0).integers(2, size=200)
    model = fit_dynamics(Transitions(coin[:-1], None, coin[1:]), max_epochs=0, seed=0)
    report = udrl.sensitivity(model, None, lambda states, _: states[:, 0], **quick)
    rates = udrl.envs.rate_sensitivity(network, udrl.envs.rule(network, "cmu"), **quick)
    own = udrl.envs.StepEnv(lambda state, action, noise: noise, lambda state: state[0], [0], 2, {0: 1.0})
    by_class = udrl.envs.network_report(network, udrl.envs.rule(network, "cmu"), exact=False, **quick)
    return {
        "system": (
            own.system,
            "observation_space action_space start step cost coupled_step observe is_state admit",
        ),
        "own environment": (own, f"{ENV_MEMBERS} action_masks compiled"),
        "tabular environment": (udrl.envs.TabularEnv, "from_gymnasium"),
        "network report": (by_class, "classes servers cost estimate rare bias to_dict"),
        "chain": (chain, "start sample coupled_sample log_density f parameters"),
        "estimate": (udrl.stationary_mean(chain, **quick), ESTIMATE_MEMBERS),
        "gradient": (rates.gradient, f"{ESTIMATE_MEMBERS} backward norm"),
        "mixing bound": (udrl.mixing_bound(chain, **quick), "distance stderr warm_up plot meeting_times"),
        "exact": (udrl.exact(chain), "mean gradient edge_mass states stationary poisson"),
        "optimum": (udrl.optimal(env), "mean proven bounds edge_mass states actions policy"),
        "rates": (rates, "arrivals services servers abandonments added_servers gradient to_dict"),
        "network": (network.unwrapped, f"{ENV_MEMBERS} action_masks"),
        "agent": (udrl.agents.UnbiasedPG("MlpPolicy", env), AGENT_MEMBERS),
        "transitions": (model.data, TRANSITIONS_MEMBERS),
        "model": (
            model,
            "kind data choice calibration sample log_density module parameters members save load",
        ),
        "calibration": (model.calibration, "loss coverage autocorrelation problems"),
        "report": (report, REPORT_MEMBERS),
        "figure": (report.worst_case, "mean stderr"),
    }


def parameters_of(value):
    """[name, kind, default] of each parameter, or None for what is not called."""
    is_class = inspect.isclass(value) and not issubclass(value, Exception)
    if not (is_class or inspect.isroutine(value)):
        return None
    return [
        [each.name, each.kind.name, "required" if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(value).parameters.values()
    ]


def signatures():
    described = {}
    for module_name in MODULES:
        module = __import__(module_name, fromlist=["*"])
        names = getattr(module, "__all__", [name for name in vars(module) if name[0].isupper()])
        described |= {f"{module_name}.{name}": parameters_of(getattr(module, name)) for name in names}
    for label, (example, members) in documented_objects().items():
        described |= {f"{label}.{name}": parameters_of(getattr(example, name)) for name in members.split()}
    return described


def flags():
    """The default of each flag of each command. An argument goes by its position."""
    described = {}
    for name, command in typer.main.get_command(udrl.cli.app).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            labels = [f"argument {arguments.index(each)}"] if each in arguments else each.opts
            default = "required" if each.required else repr(each.default)
            described |= {f"{name} {label}": default for label in labels}
    return described


def environments():
    return {
        name: [spec.entry_point, spec.vector_entry_point, spec.max_episode_steps]
        for name, spec in gym.registry.items()
        if name.startswith("udrl/")
    }


if __name__ == "__main__":
    sections = {"signatures": signatures(), "flags": flags(), "environments": environments()}
    blocks = []
    for title, entries in sections.items():
        lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        blocks.append(f' "{title}": {{\n{lines}\n }}')
    print("{\n" + ",\n".join(blocks) + "\n}")

"""Policy gradient for long-run average cost, with an unbiased gradient in place of REINFORCE."""

import copy
import io
import json
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import gymnasium
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import MaybeCallback, Schedule
from stable_baselines3.common.utils import get_system_info
from torch import nn

from udrl.agents import callbacks, export, storage, translation
from udrl.agents.budget import Budget
from udrl.agents.imitation import imitate
from udrl.agents.learning import Learning, annealed
from udrl.agents.policies import AgentPolicy, CnnPolicy, ConstantPolicy, MlpPolicy, ModulePolicy
from udrl.agents.policies.defaults import default_options
from udrl.agents.rounds import Rounds
from udrl.agents.trainers.recipes import ESTIMATORS, Recipe, bias_of
from udrl.agents.trainers.steps import undone_on_error
from udrl.compiled.jit import generator
from udrl.core.actions import Actions
from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.closing import closed_loop
from udrl.core.env import SystemEnv
from udrl.core.metrics.columns import Columns
from udrl.core.metrics.figures import Figures, Metric
from udrl.core.policies.setting import check_raw_observations
from udrl.core.simulators.system import Simulator
from udrl.core.stacks.layers import bases, system_in
from udrl.core.system import System
from udrl.core.vetting.systems import restarting
from udrl.core.wrappers import made, simulated_system
from udrl.envs.custom.simulator_env import SimulatorEnv
from udrl.errors import InputError, UnsupportedError
from udrl.simulation.choice import BACKENDS
from udrl.support.autograd import ordinary_torch
from udrl.support.files import PathLike
from udrl.support.flat import Interface
from udrl.support.progress import shown_progress
from udrl.support.threads import single_threaded
from udrl.support.validation import job_count, one_of, positive_number, vector, whole_number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# As good as 0, so that training does not depend on the unit of cost.
_ADAM_EPSILON = 1e-30


class UnbiasedPG(BaseAlgorithm):
    """Minimizes the long-run average cost of an environment.

    It never steps `env`. It simulates known dynamics in bulk, and runs any other environment as a `SimulatorEnv`.
    A timestep is one simulated transition, and a coupled step counts as two. In a network it is an event.
    On a table nothing is simulated, and a timestep is one state drawn from the policy's stationary law.

    Args:
        policy: "MlpPolicy"; "CnnPolicy" for a lattice; "ConstantPolicy" for one continuous action in all states;
            or any torch module that `udrl.closed_loop` takes, which is trained in place.
        env: an environment, its id, a function that makes one, or a `udrl.System`.
        estimator: the gradients "branch", "costate", "pathwise" and "skeleton" (the paper's) are unbiased. "damped",
            "truncated" and "reinforce" are not, and `bias` then says why. See `udrl.gradient`. "exact" is mirror
            descent on a solved table. "auto" takes "exact" for a system of your own that a table holds, "pathwise"
            for a continuous one whose slopes pass a trial, and otherwise "branch" or, on a network, whichever of
            that and "costate" is less noisy. "any" is "auto", except that it takes a biased gradient where the
            unbiased ones are too noisy, as `udrl train` does.
        learning_rate: Adam's: a number, or a function of the progress remaining. The default falls from
            0.05, or less if the estimator or its noise asks for it, to 0 over each call of `learn`.
        batch_size: transitions per update. The default spreads each call of `learn` over some hundreds of
            updates, or some thousands where it takes riders or short pairs.
        max_kl: the most that one update may change the policy, as a mean KL divergence.
        policy_kwargs: `net_arch` (hidden widths), `activation_fn` and `stochastic` (noise on a continuous action,
            by default only if the dynamics are not differentiable in it). "MlpPolicy" also takes SB3's
            `features_extractor_class` and `features_extractor_kwargs`, `one_hot` (logits for each observation, by
            default if they are labels or few) and `plans` (for many choices that must act together). "CnnPolicy"
            takes the lattice's `shape`, by default a square.
        backend: as in `udrl.stationary_mean`.
        n_jobs: threads to use, -1 for one per core. The result does not depend on it, except on an ordinary
            environment, where each update is shared among that many processes.
        tensorboard_log: the folder for TensorBoard's logs.
        verbose: 1 prints what is logged.
        seed: the same seed gives the same policy.
        start: as in `udrl.stationary_mean`.
        max_steps: as in `udrl.stationary_mean`.

    Attributes:
        method: what the last call of `learn` trained by, such as "branch" or "exact". None before the first.
        reason: why it took that method.
        summary: what that call did, and the cost that it measured at the end.
        metrics: the metrics that it was given, as it measured them at the end. They are not saved.
        prices: for each of its limits, about how fast the least cost rises as that is tightened. Nor are they.

    Raises:
        InputError: if an argument is wrong.
        UnsupportedError: if the environment cannot be copied, or learns or drifts.

    Example:
        ```python
        import udrl
        from udrl.agents import UnbiasedPG

        env = udrl.envs.NModelEnv(load=0.5)
        agent = UnbiasedPG("MlpPolicy", env, batch_size=20_000, seed=0).learn(400_000)
        print(udrl.exact(udrl.closed_loop(env, agent)).mean, udrl.optimal(env).mean)
        ```
    """

    policy: AgentPolicy
    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "MlpPolicy": MlpPolicy,
        "CnnPolicy": CnnPolicy,
        "ConstantPolicy": ConstantPolicy,
    }

    @ordinary_torch()
    def __init__(
        self,
        policy: str | nn.Module,
        env: Any,
        estimator: str = "auto",
        learning_rate: float | Schedule | None = None,
        batch_size: int | None = None,
        max_kl: float = 0.01,
        policy_kwargs: dict[str, Any] | None = None,
        backend: str = "auto",
        n_jobs: int | None = -1,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "cpu",
        _init_setup_model: bool = True,
        *,
        start: Any = None,
        max_steps: int | None = None,
    ) -> None:
        self._module = policy if isinstance(policy, nn.Module) else None
        is_module = self._module is not None
        self.policy_name = storage.MODULE if is_module else one_of("policy", policy, self.policy_aliases)
        kind: Any = ModulePolicy if is_module else self.policy_aliases[self.policy_name]
        self.estimator = one_of("estimator", estimator, ESTIMATORS)
        self.backend = one_of("backend", backend, BACKENDS)
        self.batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
        self.max_kl, self.n_jobs = positive_number("max_kl", max_kl), job_count(n_jobs)
        self.start = None if start is None else vector("start", start).tolist()
        self.max_steps = None if max_steps is None else whole_number("max_steps", max_steps)
        one_of("device", str(device), ["cpu", "auto"])
        if learning_rate is None:
            learning_rate = annealed
        elif not callable(learning_rate):
            learning_rate = positive_number("learning_rate", learning_rate)
        for name in policy_kwargs or {}:
            one_of(f"For {self.policy_name}, the policy_kwargs key", name, kind.options)
        self._given_options = dict(policy_kwargs or {})
        env = _single_environment(env) if env is not None or _init_setup_model else None
        super().__init__(
            kind,
            None,  # SB3 would refuse unbounded actions
            learning_rate,
            policy_kwargs=dict(policy_kwargs or {}),
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device="cpu",
            support_multi_env=True,
            seed=None if seed is None else whole_number("seed", seed, 0),
        )
        self.origin: dict[str, Any] | None = None
        #: To the spaces of an ordinary environment, from its own, which are flat.
        self._interface: Interface | None = None
        self.method: str | None = None
        self.reason: str | None = None
        self.summary: str | None = None
        self.metrics: dict[str, float] = {}
        self.prices: dict[str, float] = {}
        if env is not None:
            self._attach(env)
            self.observation_space, self.action_space = env.observation_space, env.action_space
        if _init_setup_model:
            system = simulated_system(self.env)
            self.policy_kwargs = default_options(kind, system, self.policy_kwargs)
            self._setup_model()
            self.policy.adapt(system)
            self.policy.attach(system)
            if is_module:
                # A module that does not fit fails here and now.
                closed_loop(self.env, self).check_parameters()

    @property
    def bias(self) -> str | None:
        """Why the gradient that it follows is biased, or None if it is not."""
        return bias_of(self.method) or bias_of(self.estimator)

    def _setup_model(self) -> None:
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        self.policy = self._new_policy().eval()  # dropout would make it no function of the state
        parameters = list(self.policy.parameters())
        if not parameters:
            raise InputError(f"The module {self._module} has no parameters, so there is nothing to train.")
        self.policy.optimizer = torch.optim.Adam(
            parameters, lr=self.lr_schedule(1.0), betas=Recipe.betas, eps=_ADAM_EPSILON, fused=True
        )

    def _new_policy(self) -> Any:
        options: dict[str, Any] = dict(self.policy_kwargs)
        if self._module is not None:
            options["module"] = self._module
        policy: Any = self.policy_class(self.observation_space, self.action_space, **options)
        policy.flags = self._flags
        return policy

    @property
    def _flags(self) -> int:
        return 0 if self._interface is None else self._interface.flags

    @shown_progress()
    def learn(  # type: ignore[override]
        self,
        total_timesteps: int | None = None,
        callback: MaybeCallback = None,
        log_interval: int = 10,
        tb_log_name: str = "UnbiasedPG",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
        *,
        seconds: float | None = None,
        metrics: Mapping[str, Metric] | None = None,
        at_most: Mapping[str, float] | None = None,
        at_least: Mapping[str, float] | None = None,
    ) -> Self:
        """Train for at least this many timesteps, or for about so many `seconds`, whichever ends first.

        It ends by measuring the policy, and keeps the one that it began with if that is better. Ctrl-C leaves the
        last good policy in place. The seconds are wall time for the whole call, so with them a seed does not fix
        the result.

        `metrics`, `at_most` and `at_least` are those of `udrl.optimal`. With limits or a duration, the budget is
        spent in rounds, each at new prices. The policy may then have to draw its actions, so do not run it with
        `deterministic=True`. It warns if it has found no policy that keeps the limits.

        The other arguments are SB3's. Callbacks count timesteps, and `log_interval` counts updates. A call that
        takes over five seconds tells of its progress on standard error, unless a bar or `verbose` does.

        Returns:
            The agent.

        Raises:
            InputError: if the agent has no environment, or no budget is given.
            UnsupportedError: if the estimator does not apply, as "exact" does not where no table holds the system.
            CouplingError: if no stable policy is found, or no step from the present one is stable.
        """
        budget, figures = Budget(total_timesteps, seconds), Figures(metrics, at_most, at_least)
        chain = closed_loop(self._environment(), self)
        chain.check_parameters()
        assert isinstance(chain, ControlledChain)
        columns, self.metrics, self.prices = Columns(figures), {}, {}
        is_plain = len(columns.systems(chain.system)) == 1
        has_bar = progress_bar and total_timesteps is not None
        total_timesteps, callback = self._setup_learn(
            budget.timesteps, callback, reset_num_timesteps, tb_log_name, has_bar
        )
        callbacks.warn_of_silent_ones(callback, budget.timesteps // self.n_envs)
        callback.on_training_start(locals(), globals())
        try:
            kind = Learning if is_plain else partial(Rounds, columns=columns)
            kind(self, budget, callback, log_interval).run(chain, not (has_bar or self.verbose))
        finally:
            callback.on_training_end()
        return self

    @shown_progress(stage="imitating")
    def imitate(self, policy: Any) -> Self:
        """Fit the agent to another policy, so that `learn` starts from that.

        Use it where the system is unstable under random actions, or to improve on a rule that you have. Finite
        actions keep a chance of 1% of being chosen at random.

        Args:
            policy: anything that `udrl.closed_loop` takes.

        Returns:
            The agent.

        Raises:
            InputError: if the agent has no environment, or the policy does not fit it.

        Example:
            ```python
            import udrl
            from udrl.agents import UnbiasedPG

            agent = UnbiasedPG("MlpPolicy", udrl.envs.NModelEnv(load=0.7), seed=0)
            agent.imitate(lambda jobs: int(jobs[0] <= 4))
            print(agent.action_probabilities([[2, 3], [8, 3]]))
            ```
        """

        @restarting
        def learn_from(teacher: Chain) -> None:
            student = closed_loop(self._environment(), self)  # in the form that the teacher's system now has
            assert isinstance(student, ControlledChain) and isinstance(teacher, ControlledChain)
            with single_threaded():
                imitate(self.policy, student, teacher, generator(np.random.SeedSequence(self.seed)))

        with undone_on_error(self.policy):
            learn_from(closed_loop(self._environment(), policy))
        self.policy.optimizer.state.clear()
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[np.ndarray, Any]:
        """SB3's `predict`. It never chooses a forbidden action.

        `action_masks` has a flag per action, or for `MultiDiscrete` per option, as the environment gives them. It
        is needed for an ordinary environment that has them, and by a loaded agent that has no environment.

        Returns:
            The actions, and None.

        Raises:
            InputError: if it needs masks and has none, or they have the wrong shape.
        """
        if self._interface is not None:
            on_rows = partial(super().predict, deterministic=deterministic)
            return translation.predicted(self._interface, on_rows, observation, action_masks), None
        if action_masks is None or not self.policy.actions.finite:
            return super().predict(observation, state, episode_start, deterministic)
        own = Actions(self.action_space)
        masks = np.asarray(action_masks, bool)
        if masks.shape[-1:] != (own.width,):
            raise InputError(f"action_masks has shape {masks.shape}; give {own.width} flags per observation.")
        masks = masks.reshape(-1, own.width)
        self.policy.given_masks = self.policy.own_masks(masks)
        try:
            return super().predict(observation, state, episode_start, deterministic)
        finally:
            self.policy.given_masks = None

    def dump_logs(self) -> None:
        elapsed = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / elapsed))
        self.logger.record("time/time_elapsed", int(elapsed), exclude="tensorboard")
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    @ordinary_torch()
    def action_probabilities(self, observations: Any, action_masks: Any = None) -> np.ndarray:
        """How likely the policy is to take each action, for a batch of observations.

        `action_masks` is for an ordinary environment that has them.

        Returns:
            [batch, actions]. With a choice per server, the columns are each server's options in turn.

        Raises:
            InputError: if the observations have the wrong shape.
            UnsupportedError: if the actions are continuous.
        """
        if not self.policy.actions.finite:
            raise UnsupportedError(f"Actions in {self.action_space} have no probabilities. Use predict().")
        if self._interface is not None:
            observations = translation.as_rows(self._interface, observations, action_masks)
        batch, shape = np.atleast_2d(observations).copy(), self.observation_space.shape
        if batch.shape[1:] != shape:
            raise InputError(
                f"observations has shape {np.shape(observations)}; give a batch of rows of shape {shape}."
            )
        with torch.no_grad():
            chances = np.ascontiguousarray(self.policy.controller()(batch))
        return self.policy.own_chances(chances)

    def to_frame(self, observations: Any, action_masks: Any = None) -> "pd.DataFrame":
        """The policy as a table, with a row for each of a batch of observations.

        Returns:
            A data frame with the coordinates, the likeliest `action` and, if actions are finite, its `probability`.

        Raises:
            InputError: if the observations have the wrong shape.
        """
        return export.policy_frame(self, observations, action_masks)

    def to_module(self, probabilities: bool = False) -> nn.Module:
        """A frozen copy of the policy, as a torch module that `torch.export` and `torch.onnx` take.

        Returns:
            A module from a batch of flat observations to the likeliest actions or, with `probabilities`, to the
            chance of each option. Where actions may be forbidden, it also takes a batch of `allowed` flags.

        Raises:
            UnsupportedError: if probabilities are asked of continuous actions.
        """
        return export.PlainPolicy(self.policy, probabilities)

    def plot(self, path: PathLike | None = None, labels: Sequence[str] | None = None) -> "Figure":
        """A picture of what the policy does in the states that it visits. Given a path, it is saved too.

        `labels` names the coordinates, in place of the environment's own names.

        Returns:
            A matplotlib figure.

        Raises:
            InputError: if the agent has no environment.
        """
        return export.policy_picture(self, self._environment(), path, labels)

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        """Train on this environment from now on.

        Raises:
            InputError: if the policy does not fit it.
        """
        env = _single_environment(env)
        closed_loop(env, self)  # refuses a system that the policy does not fit
        self._attach(env)
        self.policy.flags = self._flags
        self.policy.attach(simulated_system(env))

    def _attach(self, env: Any) -> None:
        system = system_in(bases(env)[0])
        self.origin = _origin_of(env)
        self._interface = system.interface if isinstance(system, Simulator) else None
        self.env = self._wrap_env(env, self.verbose)
        self.n_envs, self._last_obs = self.env.num_envs, None

    def set_random_seed(self, seed: int | None = None) -> None:
        """SB3 seeds NumPy's global generator, which takes only 32 bits. Training uses the whole seed."""
        super().set_random_seed(None if seed is None else seed % 2**32)

    def save(
        self,
        path: PathLike | io.IOBase,
        exclude: Iterable[str] | None = None,
        include: Iterable[str] | None = None,
    ) -> None:
        """Write the agent atomically. A learning-rate function is code, so only its last value is kept.

        Raises:
            InputError: if the file cannot be written. An older one is then left as it was, and the message
                says where the agent was put in its place.
        """
        settings = {name: getattr(self, name) for name in storage.SETTINGS} | {"policy": self.policy_name}
        last_rate = self.policy.optimizer.param_groups[0]["lr"]
        rate = last_rate if last_rate and self.learning_rate is not annealed else None
        progress = {"num_timesteps": self.num_timesteps, "_n_updates": self._n_updates}
        spaces = self.observation_space, self.action_space
        tensors = self.policy.state_dict(), self.policy.optimizer.state_dict()["state"]
        settings["learning_rate"] = rate
        training = {name: getattr(self, name) for name in storage.ACCOUNT}
        saved = storage.Saved(settings, progress, training, self.origin, *spaces, *tensors)
        storage.write(path, saved._replace(interface=self._interface))

    @classmethod
    @ordinary_torch()
    def load(  # type: ignore[override]
        cls,
        path: PathLike | io.IOBase,
        env: Any = None,
        device: torch.device | str = "cpu",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        *,
        module: nn.Module | None = None,
        **overrides: Any,
    ) -> Self:
        """Read an agent, running no code from the file. Training on needs `env`.

        The arguments are SB3's. `overrides` replace settings. So do `custom_objects`, where any other key
        is ignored. An agent whose policy is your own module needs a like `module`, which gets the saved weights.
        One with a features extractor or an activation of your own needs its class again, in `policy_kwargs`.

        Returns:
            The agent.

        Raises:
            InputError: if the file is missing, damaged or too new, if code of yours is not handed back, or if
                the policy does not fit `env`.
        """
        if print_system_info:
            get_system_info()
        saved = storage.read(path)
        for name in overrides:
            one_of("For load, the argument", name, storage.KNOWN_SETTINGS)
        custom = {
            name: value for name, value in (custom_objects or {}).items() if name in storage.KNOWN_SETTINGS
        }
        changes = custom | overrides
        kind = saved.settings["policy"]
        if kind == storage.MODULE and module is None:
            raise InputError(
                f"{path} holds the weights of a module of your own, and no code. Make a like module, and hand it "
                "back: UnbiasedPG.load(path, module=module)."
            )
        if kind != storage.MODULE and module is not None:
            raise InputError(f"{path} holds a {kind}, and no module of your own. Leave out module=.")
        try:
            settings: dict[str, Any] = saved.settings | changes
            if module is not None:
                settings["policy"] = module
            given = changes.get("policy_kwargs") or {}
            settings["policy_kwargs"] = storage.policy_options(path, saved.settings["policy_kwargs"], given)
            agent = cls(**settings, env=None, device=device, _init_setup_model=False)
            agent.observation_space, agent.action_space = saved.observation_space, saved.action_space
            agent.n_envs, agent._interface = 1, saved.interface
            # The meta device takes no memory, whatever sizes the file claims. The user's own code may not run on it.
            with torch.device("cpu" if given or module is not None else "meta"):
                storage.check_tensors(saved, agent._new_policy())
        except storage.MissingCodeError:
            raise
        except (AttributeError, LookupError, OverflowError, RuntimeError, TypeError, ValueError) as error:
            if changes or module is not None:
                raise InputError(f"Cannot load {path} with {changes or 'this module'}: {error}") from error
            raise storage.damaged(path, error) from error
        agent._setup_model()
        agent.policy.load_state_dict(saved.weights)
        agent.policy.optimizer.load_state_dict(agent.policy.optimizer.state_dict() | {"state": saved.adam})
        agent.num_timesteps, agent._n_updates = saved.progress["num_timesteps"], saved.progress["_n_updates"]
        agent.origin = saved.origin
        vars(agent).update(saved.training)
        if env is not None:
            agent.set_env(env)
        return agent

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: torch.device | str = "cpu"
    ) -> None:
        if not isinstance(load_path_or_dict, dict):
            saved = self.load(
                load_path_or_dict, module=copy.deepcopy(self._module), policy_kwargs=self._given_options
            )
            if saved.policy_name == self.policy_name and saved.policy_kwargs != self.policy_kwargs:
                self._take_options_of(saved)
            load_path_or_dict = saved.get_parameters()
        if "policy" in load_path_or_dict:
            weights = storage.with_later_buffers(load_path_or_dict["policy"])
            load_path_or_dict = load_path_or_dict | {"policy": weights}
        super().set_parameters(load_path_or_dict, exact_match, "cpu")

    def _take_options_of(self, saved: "UnbiasedPG") -> None:
        """Weights mean nothing in another network, and an earlier release may have had other defaults."""
        self.policy_kwargs = saved.policy_kwargs
        self._setup_model()
        if self.env is not None:
            self.policy.attach(simulated_system(self.env))

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []

    def _environment(self) -> Any:
        if self.env is None:
            raise InputError(
                "The agent has no environment to train on. Pass env= to load(), or call set_env()."
            )
        return self.env


def _single_environment(given: Any) -> Any:
    """An environment that SB3 can wrap. It knows nothing of Gymnasium's vector environments."""
    env = made(given)
    system = simulated_system(env, given)
    check_raw_observations(env, "UnbiasedPG scales its own inputs. It")
    if isinstance(system, Simulator):  # SB3 would reset the user's own
        return SimulatorEnv.around(system).flat()
    if isinstance(env, gymnasium.vector.VectorEnv | System):
        return SystemEnv(system)
    # A harmless wrapper may yet declare other spaces, as ClipAction does.
    same_spaces = (env.observation_space, env.action_space) == (system.observation_space, system.action_space)
    return env if same_spaces else SystemEnv(system)


def _origin_of(env: Any) -> dict[str, Any] | None:
    """What makes the environment again, so that `udrl evaluate` needs only the saved agent."""
    spec = getattr(getattr(env, "unwrapped", None), "spec", None)
    if spec is None or not spec.id.startswith("udrl/"):
        return None
    options = {name: value for name, value in spec.kwargs.items() if name != "render_mode"}
    if "network" in options:  # the file may move or change
        options["network"] = env.unwrapped.system.spec.description
    try:
        return json.loads(
            json.dumps({"id": spec.id, "options": options}, default=lambda value: value.tolist())
        )
    except AttributeError:
        return None

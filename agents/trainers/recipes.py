"""The estimators that the agent can follow, and the settings with which Adam follows each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from udrl.agents.settings import TRAINING
from udrl.estimators.methods import METHODS


@dataclass(frozen=True)
class Recipe:
    """The defaults suit some hundreds of updates, each from a whole estimate."""

    #: Adam's rate at the start of training.
    learning_rate: float = TRAINING.highest_rate
    #: The share of that rate which the policy's hidden layers get.
    hidden_rate: float = 1.0
    #: Adam's decay rates, which are low where a call has only some hundreds of updates.
    betas: tuple[float, float] = (0.8, 0.95)
    #: The fewest updates that a call is spread over.
    fewest_updates: int = TRAINING.enough_updates
    #: Small updates may be any number, and the rate rises if a budget allows too few. The inputs are rescaled.
    has_small_updates: bool = False
    #: A whole estimate of this many meeting times has so little noise that more updates beat larger ones.
    ample_batch: float = math.inf
    #: The share of the cost's spread that noisy steps may add to the cost. The learning rate is lowered to fit.
    tolerated_noise: float = 0.15
    #: It goes back to the best policy on record once the cost has risen by this share of the cost's spread.
    tolerated_rise: float = math.inf
    #: Whether gradients are divided by their usual length, which may fall far sooner than Adam forgets it.
    normalizes: bool = False
    #: From the training that is left, to the entropy bonus as a share of the cost's spread.
    entropy_bonus: Callable[[float], float] | None = None
    #: The weight of a logarithmic barrier on the chances, beside that bonus.
    barrier: float = 0.0
    #: A Gaussian policy's spread falls at least as fast as the training that is left, to this power. `max_kl` then
    #: limits only the move of its mean, as if its spread were that of a new policy.
    narrowing: float = 0.0
    #: A penalty on a Gaussian policy's means beyond the bounds, where all its draws would be clipped alike.
    bounds_penalty: float = 0.0
    #: Weight decay towards a linear policy, as a multiple of the learning rate. It fades by the end.
    decay: float = 0.0
    #: A baseline is offered for comparison. Its noise gets no warning, and its policy is not sharpened.
    is_baseline: bool = False


_BASELINE = Recipe(is_baseline=True)
_SMALL_UPDATES = Recipe(
    learning_rate=0.01,
    betas=(0.9, 0.99),
    fewest_updates=1000,
    has_small_updates=True,
    tolerated_noise=math.inf,
)

#: For `branch` where it takes riders.
RIDERS = replace(
    _SMALL_UPDATES, tolerated_rise=1.0, entropy_bonus=lambda left: 0.06 * left**2, bounds_penalty=0.1
)
#: The same for continuous actions on an ordinary environment, which affords only some hundreds of updates.
FEW_RIDERS = replace(RIDERS, learning_rate=0.02, narrowing=1, normalizes=True)

#: By the name of the method that runs.
RECIPES = {
    "branch": Recipe(ample_batch=500),
    # The sweep grows noisy as a policy sharpens, so the bonus keeps it soft until near the end.
    "costate": Recipe(
        learning_rate=0.02, ample_batch=50, entropy_bonus=lambda left: 0.05 * max(left - 0.1, 0)
    ),
    "damped": Recipe(learning_rate=0.025, hidden_rate=0.15, tolerated_noise=1.5, tolerated_rise=0.12),
    "pathwise": replace(_SMALL_UPDATES, fewest_updates=300, normalizes=True, narrowing=3, decay=4.0),
    "skeleton": _BASELINE,
    # A learned critic knows nothing of an option that is never taken, so a barrier keeps all of them in use.
    "truncated": replace(RIDERS, entropy_bonus=lambda left: 0.015 * left**2, barrier=4.0, narrowing=1),
    "reinforce": _BASELINE,
}

#: The cost of chains that start afresh rises as they age, and too soft a policy would never be stable.
WARM_UP = replace(RECIPES["truncated"], barrier=0.5, tolerated_rise=math.inf)

#: What `estimator` may be. "exact" is no gradient. "auto" chooses among the unbiased ways, and "any" among all.
ESTIMATORS = ("auto", "any", "exact", *RECIPES)

#: The name of the `pathwise` gradient with its tails cut short.
SHORT_SWEEPS = "short pathwise"


def bias_of(method: str | None) -> str | None:
    """Why the gradient of this name is biased, or None."""
    if method == SHORT_SWEEPS:
        return (
            "the slopes did not fade, so the effects of an action were followed for only some tens of steps"
        )
    return METHODS[method].bias if method in METHODS else None

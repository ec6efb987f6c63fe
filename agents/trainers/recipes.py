"""The estimators that the agent can follow, and the settings with which it follows each."""

import math
from dataclasses import dataclass, replace

from udrl.agents.settings import UPDATES
from udrl.estimators.methods import METHODS


@dataclass(frozen=True)
class Recipe:
    """How Adam follows one estimator. `udrl.agents.settings` has the numbers that all of them share."""

    #: Adam's rate at the start of training.
    learning_rate: float = 0.05
    #: The share of that rate which the policy's hidden layers get.
    hidden_rate: float = 1.0
    #: How much noise, beside the usual, it takes to lower that rate.
    noise_tolerance: float = 1.0
    #: A batch of this many meeting times has so little noise that more updates beat larger ones.
    ample_batch: float = math.inf
    #: An entropy bonus that falls along a line, as a share of the cost's spread.
    linear_bonus: float = 0.0
    #: The chance that is added to every useful option of a network's servers.
    exploration: float = 0.0
    #: Whether chains go on from where the last update left them.
    keeps_chains: bool = False
    #: Whether training ends by trying sharper forms of its policy.
    sharpens: bool = False
    #: Whether the policy's inputs are scaled again as the visited states move.
    rescales: bool = False
    #: The fewest and the most updates that a call is spread over.
    updates: tuple[float, float] = (200, 800)
    #: Whether the learning rate rises in a call whose budget allows even fewer.
    raises_rate: bool = False
    #: Adam's decay rates, which are low where a call has only some hundreds of updates.
    betas: tuple[float, float] = (0.8, 0.95)
    #: An entropy bonus that falls to 0 as a square, as a share of the size of the advantages.
    entropy_bonus: float = 0.0
    #: The weight of a logarithmic barrier on the chances, beside that bonus.
    barrier: float = 0.0
    #: It goes back to the best policy on record once the cost has risen by this share of the cost's spread.
    tolerated_rise: float = math.inf
    #: Whether `max_kl` limits only the move of a Gaussian policy's mean, as if its spread were that of a new policy.
    limits_means: bool = False
    #: A Gaussian policy's spread falls at least as fast as the training that is left, to this power.
    narrowing: float = 0.0
    #: A penalty on a Gaussian policy's means beyond the bounds, where all its draws would be clipped alike.
    bounds_penalty: float = 0.0
    #: Weight decay towards a linear policy, as a multiple of the learning rate. It fades by the end.
    decay: float = 0.0
    #: Whether gradients are divided by their usual length, which may fall far sooner than Adam forgets it.
    normalizes: bool = False
    #: What to advise when the gradient is too noisy, or None if that is to be expected.
    noise_advice: str | None = None


_BRANCH = Recipe(
    ample_batch=500,
    sharpens=True,
    noise_advice=(
        "The unbiased gradient is noisy here for a budget this size, so training will be slow. Train for longer, "
        'or use estimator="damped" (on a network) or "truncated", which are biased but far less noisy.'
    ),
)

#: For `branch` where it takes riders.
RIDERS = Recipe(
    learning_rate=0.01,
    noise_tolerance=math.inf,
    sharpens=True,
    rescales=True,
    updates=(1000, math.inf),
    raises_rate=True,
    betas=(0.9, 0.99),
    entropy_bonus=0.06,
    bounds_penalty=0.1,
    tolerated_rise=1.0,
)

#: The same for continuous actions on an ordinary environment, which affords only some hundreds of updates.
FEW_RIDERS = replace(RIDERS, learning_rate=0.02, limits_means=True, narrowing=1, normalizes=True)

# A learned critic knows nothing of an option that is never taken, so a barrier keeps all of them in use.
_TRUNCATED = replace(RIDERS, entropy_bonus=0.015, barrier=4.0, limits_means=True, narrowing=1)
#: The cost of chains that start afresh rises as they age, and too soft a policy would never be stable.
WARM_UP = replace(_TRUNCATED, barrier=0.5, tolerated_rise=math.inf)
_PATHWISE = replace(
    RIDERS,
    tolerated_rise=math.inf,
    updates=(300, math.inf),
    entropy_bonus=0.0,
    bounds_penalty=0.0,
    limits_means=True,
    narrowing=3,
    decay=4.0,
    normalizes=True,
)


def for_inputs(recipe: Recipe, inputs: int) -> Recipe:
    """With smaller steps and more decay, if the policy has very many."""
    excess = max(inputs / UPDATES.ordinary_inputs, 1.0)
    return replace(
        recipe, learning_rate=recipe.learning_rate / math.sqrt(excess), decay=recipe.decay * excess
    )


#: By the name of the method that runs.
RECIPES = {
    "branch": _BRANCH,
    # The sweep grows noisy as a policy sharpens, which then stays as it is.
    "costate": replace(_BRANCH, learning_rate=0.02, ample_batch=50, linear_bonus=0.05, sharpens=False),
    "damped": Recipe(
        learning_rate=0.025,
        hidden_rate=0.15,
        noise_tolerance=10.0,
        exploration=0.12,
        keeps_chains=True,
        tolerated_rise=0.12,
    ),
    "pathwise": _PATHWISE,
    "skeleton": Recipe(),
    "truncated": _TRUNCATED,
    "reinforce": Recipe(),
}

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

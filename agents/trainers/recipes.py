"""The estimators that the agent can follow, and the settings with which it follows each."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Recipe:
    #: Adam's rate at the start of training.
    learning_rate: float = 0.05
    #: The share of that rate which the policy's hidden layers get.
    hidden_rate: float = 1.0
    #: How much noise, beside the usual, it takes to lower that rate.
    noise_tolerance: float = 1.0
    #: A batch of this many meeting times has so little noise that more updates beat larger ones.
    ample_batch: float = math.inf
    #: A bonus for entropy that fades by the end, as a share of the cost's spread.
    softness: float = 0.0
    #: The chance that is added to every useful option of a network's servers.
    tremble: float = 0.0
    #: Whether chains go on from where the last update left them.
    keeps_chains: bool = False
    #: Whether training ends by trying sharper forms of its policy.
    sharpens: bool = False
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

#: By the name of the method that runs.
RECIPES = {
    "branch": _BRANCH,
    # The sweep grows noisy as a policy sharpens, which then stays as it is.
    "costate": replace(_BRANCH, learning_rate=0.02, ample_batch=50, softness=0.05, sharpens=False),
    "damped": Recipe(
        learning_rate=0.025, hidden_rate=0.15, noise_tolerance=10.0, tremble=0.08, keeps_chains=True
    ),
    "skeleton": Recipe(),
    "truncated": Recipe(),
    "reinforce": Recipe(),
}

#: What `estimator` may be. "exact" is no gradient, and "auto" chooses.
ESTIMATORS = ("auto", "exact", *RECIPES)

"""The gradient estimators by name."""

from udrl.estimators.driver.method import Estimator
from udrl.estimators.methods.branch import Branch, Truncated
from udrl.estimators.methods.regenerative import LikelihoodRatio, Pathwise, Phantom, Regenerative, Reinforce
from udrl.estimators.methods.skeleton import EveryOffset, FirstScore, Skeleton

METHODS: dict[str, type[Estimator]] = {
    "auto": Branch,  # with a critic, where one helps
    "branch": Branch,
    "skeleton": Skeleton,
    "h1": FirstScore,
    "h2": Skeleton,
    "h3": EveryOffset,
    "h4": Skeleton,
    "regenerative": Regenerative,
    "likelihood-ratio": LikelihoodRatio,
    "phantom": Phantom,
    "ipa": Pathwise,
    "reinforce": Reinforce,
    "truncated": Truncated,
}
#: The paper defines these on a single block.
SINGLE_BLOCK = ("h1", "h2")

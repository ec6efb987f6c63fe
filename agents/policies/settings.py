"""The numbers that shape a new policy, with the reason for each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PolicySettings:
    #: The spread of a new stochastic policy, and the scale of a deterministic one's steps, in half-ranges.
    spread: float = 0.3
    #: The highest learning rate for bounded units, and for others such as ReLUs, which die at a higher one.
    bounded_rate: float = 0.05
    unbounded_rate: float = 0.01
    #: A count that was nearly always the same may yet come to vary: by this much, and by that on a logarithmic scale.
    least_count_spread: float = 0.5
    least_log_spread: float = 0.25
    #: A linear feature is clipped at so many spreads. Far out it would saturate the policy, which then learns nothing.
    feature_limit: float = 8.0
    #: On a network each class gets a hidden unit of this slope, which turns where its standardized count is nearly 0.
    class_unit_slope: float = 2.0
    class_unit_center: float = -0.6
    #: The most observations of a single number that get logits of their own, and the most such logits in all.
    most_labels: int = 1 << 16
    most_own_logits: int = 1 << 26
    #: So many combinations of choices may have a logit each: if the solvers can list the system, and otherwise.
    few_combinations: int = 1024
    few_unlisted_combinations: int = 64
    #: More choices than that act together through so many plans, such as to set up or not.
    plans: int = 2
    #: Plans that began alike would stay alike. So the first begins by taking option 0 in all choices, at these odds.
    odds_of_idling: float = 20.0
    #: Like choices take this share of what their steps do not have in common, which is mostly noise.
    unpooled_share: float = 0.2


@dataclass(frozen=True)
class UnitSettings:
    """For measuring how large a continuous action has to be to matter."""

    #: The number of walks, and the same for an ordinary environment, whose steps take a thousand times as long.
    walks: int = 32
    ordinary_walks: int = 4
    #: The range of their lengths.
    steps: tuple[int, int] = (8, 32)
    #: An action's unit has this many times the effect of the noise.
    effect: float = 2.0
    #: A guess of it is corrected so many times, and each time by at most this factor.
    corrections: int = 6
    largest_correction: float = 1e3
    #: A coordinate that hardly varies under one policy may do so under the next, by this share of a random one's moves.
    least_spread: float = 0.25
    #: So many constant actions are tried as the centre, each this share of the last, for so many steps.
    centers: int = 12
    center_ratio: float = 0.6
    center_steps: int = 60


POLICIES = PolicySettings()
UNITS = UnitSettings()

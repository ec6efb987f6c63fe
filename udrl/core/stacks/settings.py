"""The numbers that tune how wrappers, policies and metrics are tried out before they are trusted."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ProbeSettings:
    #: The search for reachable states follows this many directions, for so many steps, and takes the best of so
    #: many tries in each. That gets further than a stable system would in millions of steps.
    directions: int = 8
    search_steps: int = 96
    tries_per_step: int = 16
    #: It returns this many of the nearest states, as many of the others, and at most as many extreme ones.
    states_of_each_kind: int = 96
    #: Where no system is known, this many observations are drawn from the space in their place.
    sampled_observations: int = 128
    #: A model's wrappers are tried on every finite action if there are at most so many, and otherwise on a sample.
    most_listed_actions: int = 256
    sampled_actions: int = 32
    #: An unbounded action is tried up to this size.
    largest_action: float = 10.0
    #: A policy's first so many answers to batches are compared with its answers to single rows, or with `predict`.
    first_rows: int = 512
    #: After that, so many rows are compared of each batch that reaches further out than any before.
    rows_further_out: int = 64
    #: A metric may differ from 0 only in a rare state, so this many rows are compared of every batch.
    metric_rows: int = 8
    #: The relative tolerance for policies and wrappers, which mostly compute in single precision.
    rounding: float = 1e-5
    #: That for drawn actions, which pass through more operations, and for metrics, which get doubles.
    rounding_of_draws: float = 1e-4
    rounding_of_metrics: float = 1e-6
    #: A longer collection in a wrapper is taken for a log. Its replica shares its entries, which are slow to copy.
    most_copied_entries: int = 1024


PROBES = ProbeSettings()

"""The numbers that tune the fitting of a model and the report on it, each with its reason.

Numbers that give a saved model's weights their meaning are not here, since they cannot change. They stand beside the
family that they belong to.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitSettings:
    """How a model is fitted, checked and chosen."""

    # Shared by several stages.

    #: Fewer steps leave too few to hold out.
    fewest_rows: int = 50
    #: A direction that is this much weaker than the strongest is one that the data never excite.
    singular: float = 1e-6
    #: The steps that a rough look at the log takes.
    small_sample: int = 1000
    #: More steps than this would slow a search for neighbours or a summary, and hardly improve it.
    large_sample: int = 20_000
    #: A gap of so many standard errors is not chance, even among many comparisons.
    discrepancy: float = 4.0
    #: A smaller error in a correlation does not matter, however sure it is.
    tolerated_correlation: float = 0.1
    #: This quantile stands for the largest usual value, since one outlier would decide the maximum.
    high_quantile: float = 0.99
    #: It takes so many events to show a rule: that a count never crosses a bound, or that it resets.
    enough_events: int = 10
    #: A tail that is pooled, since its values are too rare to learn from, holds at most this share of the steps.
    longest_tail: float = 0.05
    #: An action with up to so many values is a choice among them, and any other is continuous.
    most_choices: int = 32
    #: A step evaluates the model once for each finite action, so their number is bounded.
    most_actions: int = 256

    # Training.

    #: One step in so many is held out for the calibration, and as many again for early stopping.
    hold_out_one_in: int = 10
    #: An epoch of a longer log is a fresh sample of this size.
    rows_per_epoch: int = 100_000
    #: Batches grow with the log, so that an epoch has at most so many steps of Adam.
    steps_per_epoch: int = 50
    #: A smaller batch would take no less time.
    smallest_batch: int = 128
    #: So few distinct rows are one batch.
    largest_full_batch: int = 2048
    #: A full batch's gradient has no noise, so its epoch needs only so many steps.
    full_batch_steps: int = 10
    #: For the same reason, its learning rate can be so many times higher.
    full_batch_rate: float = 2.5
    #: An epoch makes progress if it gains so many nats on all validation steps together.
    progress: float = 4.0
    #: The limits of that gain for each step, so that neither a long log nor a short one stops at the wrong time.
    progress_per_step: tuple[float, float] = (2e-4, 1e-3)
    #: The learning rate falls after so many epochs without progress.
    slow_down_after: int = 3
    #: The factor by which it falls.
    slow_down: float = 0.4
    #: Training stops after so many epochs without progress.
    stop_after: int = 8
    #: Gradients are clipped to this length, so that one outlier cannot throw the weights far.
    longest_gradient: float = 10.0
    #: The most weights whose likelihood equations are solved, since that takes their Fisher information.
    polished_weights: int = 500
    #: With fewer logged steps for each weight, such a solution would overfit.
    steps_per_weight: int = 10
    #: The most passes over the log that the solution takes.
    polish_evaluations: int = 30
    #: It is close enough within this share of a standard error.
    polish_tolerance: float = 0.01
    #: The Fisher information is estimated from so many draws of the model for each weight.
    draws_per_weight: int = 30
    #: So many draws in all are enough for any number of weights.
    enough_draws: int = 30_000
    #: It is summed exactly if the outcomes are at most so many times as many as the draws.
    listed_per_draw: int = 3

    # Calibration, and the choice between two families.

    #: The most steps that are checked, since each takes many draws.
    checked_rows: int = 4000
    #: Consecutive steps are checked in so many segments, from all over the log.
    checked_segments: int = 8
    #: The draws from each held-out step. Every level of coverage then cuts the 200 possible ranks exactly.
    draws: int = 199
    #: The correlation and the shape of the errors need only so many.
    few_draws: int = 39
    #: A smaller error in the coverage of an interval does not matter.
    tolerated_miscoverage: float = 0.05
    #: A column without noise of its own is inside even the narrowest interval this often, which is no fault.
    always_inside: float = 0.99
    #: The level of the test that the ranks of the errors are uniform.
    shape_significance: float = 1e-3
    #: A log has no noise if neighbouring steps' errors differ by less than this share of a typical error.
    alike_errors: float = 0.3
    #: Two families are compared by their chances of reaching the right one of so many bins in each column.
    scored_bins: int = 32
    #: A model that the log refutes gives way to one that loses no more nats a step than this.
    tolerated_loss: float = 0.1

    # Gaussian models, and users' networks.

    #: The least noise, as a share of the spread of a column's steps. Chains can meet only if every direction has some.
    noise_floor: float = 1e-3
    #: A column is tied to the others, as a total is, if they explain all but this share of its variance.
    tied_share: float = 2e-3
    #: The noise that a tied column is fitted with, as a share of its residual.
    tied_noise: float = 0.04
    #: An extreme value is a wall if it recurs so many times as often as a usual value. A tail seldom has ties.
    wall_repeats: int = 3
    #: A network sees the clock through so many of the strongest harmonics, or twice as many in a `large_sample`.
    harmonics: int = 12
    #: With fewer cycles, a mean for each time of the cycle would take up much of the noise.
    fewest_cycles: int = 20
    #: A model works in standard scores for each time if a column's spread varies by this factor over the cycle.
    seasonal_ratio: float = 3.0
    #: No spread counts as less than this share of the largest, or a quiet hour would magnify rounding.
    least_seasonal_spread: float = 0.02
    #: A network predicts changes, or next states, if its output is so many times nearer to those than to the others.
    clearly_nearer: float = 1.2
    #: The most random features that stand in for the last hidden layer of a user's network.
    random_features: int = 32
    #: There are fewer if they would take more weights than this, which a report could not afford.
    correction_weights: int = 2000

    # Categorical models.

    #: With more different increments, `kind="auto"` prefers another family.
    usual_increments: int = 64
    #: With more, the family refuses the data, since each increment is an output of its network.
    most_increments: int = 512
    #: The last values of a tail are too rare to learn from. So many times √steps rows are always pooled.
    tail_rows: int = 2
    #: Where more pooling is tried. Pooling less of the data would always pass for harmless.
    pooling_quantiles: tuple[float, float] = (0.5, 0.75)
    #: A pooled model is refitted only if it has to win back fewer nats a step than this.
    recoverable_loss: float = 0.005
    #: With more moving columns, chains visit too many states to keep in a table.
    table_columns: int = 4

    # Binned models.

    #: A column gets √steps bins, and at least so many. It gets fewer, down to this, if the chain then fits a table.
    fewest_bins: int = 20
    #: More bins would slow every step.
    most_bins: int = 48
    #: A count with up to so many times as many values as bins gets a bin for each.
    exact_counts: int = 3
    #: Bins are equal in width to this degree and otherwise in mass, so that a long tail gets several.
    width_share: float = 0.4
    #: An atom is a value that holds at least this share of the data.
    atom_share: float = 0.02
    #: It occurs at least so many times, and so many times as often as its neighbours, which rounding would not explain.
    atom_prominence: int = 5
    #: How many values on each side are its neighbours.
    atom_neighbours: int = 4
    #: The least error of the linear prediction of a level, which is about that of rounding.
    least_level_error: float = 0.3
    #: A log of so few runs is taken to be stationary, whatever its ends are.
    few_runs: int = 4
    #: A count may reset if it falls by more than this in one step.
    long_fall: int = 2
    #: The count resets if this share of such falls end at one value.
    reset_share: float = 0.9
    #: With more states × moves, a table takes longer to fill than it saves.
    table_entries: int = 600_000
    #: With more moves, an exact solve would run out of memory.
    most_listed_moves: int = 100_000


@dataclass(frozen=True)
class ReportSettings:
    """How a model is simulated, back-tested and reported on."""

    # Simulating a model, and coupling two of its chains.

    #: A model has drifted away once it is so many times the range of the data from their middle.
    runaway: float = 1e4
    #: Under a general law, this share of the pairs get the same random numbers, and the others try to meet.
    sharing_pairs: float = 0.5
    #: Two Gaussian steps try to meet once their means are within so many standard deviations of the noise.
    near_means: float = 1.0
    #: Their covariances must be this near too, or most attempts would fail.
    near_scales: float = 0.5
    #: Where a step leaves more than this share of the gap, as on a cycle, reflection brings a far pair closer sooner.
    stalled: float = 0.98
    #: A column has next to no noise of its own if that is less than this share of the spread of its steps.
    thin_noise: float = 0.05
    #: A failed meeting then costs far more than the gap was worth. So only this share of the pairs try in each step,
    #: and the others close in under shared noise until the engine ends them.
    attempts_under_thin_noise: float = 1 / 64

    # The pilot and the replications.

    #: A log says little about a long run unless it is so many times as long as the model takes to settle.
    settlings_per_log: int = 8
    #: The limits of the steps that the pilot waits. They are lower than the core's, since each step calls the model.
    patience: tuple[int, int] = (512, 8192)
    #: The same in a table, where only new states call the model.
    table_patience: int = 131_072
    #: Chains from so many logged states must meet the pilot's, or the model may have a second mode.
    logged_starts: int = 64
    #: A sample of the long run, for the regions and the projection, comes from so many paths.
    paths: int = 128
    #: Each path gives so many states.
    states_per_path: int = 32
    #: In a table it gives so many, since they are cheap and recur.
    states_per_table_path: int = 1024
    #: Without pairs, the pilot runs so many chains. A correlation over them then has an error of 0.06.
    uncoupled_paths: int = 256
    #: Each of those paths gives the critic so many temporal differences.
    skeleton_parts: int = 64
    #: The chains have settled once their costs in two rounds have a lower correlation. About 3% of a start is then
    #: left.
    settled_correlation: float = 0.2
    #: Fewer give no reliable Monte Carlo error.
    fewest_replications: int = 100
    #: The limits of their default number.
    replications: tuple[int, int] = (400, 20_000)
    #: Within those limits, their paths take about this long. The forks and the probes take five times as long again.
    path_seconds: float = 1 / 3
    #: The most forks in a replication. A long path is cheap in a table, but every fork and probe calls the model.
    most_forks: int = 256
    #: This bounds the memory that the probes take.
    probes_at_once: int = 8192

    # The error from finite data.

    #: The most weights whose error counts. Their Fisher information takes 50 MB.
    uncertain_weights: int = 2500
    #: The gradient's error is estimated along so many likely errors of the weights, each of which takes a backward
    #: pass.
    error_draws: int = 16
    #: A noisy variance is kept at least so many of its Monte Carlo errors above zero.
    noise_margin: int = 2
    #: The projection uses so many states with their actions for each column of the state.
    projected_per_column: int = 1024
    #: More would take too long to differentiate twice.
    most_projected: int = 4096
    #: A Gaussian step from each stands as so many pairs of opposite draws.
    antithetic_pairs: int = 2
    #: Any other step stands as all of its outcomes, if they are so few in all.
    listed_scenarios: int = 131_072
    #: Otherwise so many are drawn in all.
    drawn_scenarios: int = 32_768
    #: With more columns, the projection's quadratic has only its squares, since the products would be too many.
    crossed_columns: int = 24
    #: Its radial basis functions for each column.
    bumps_per_column: int = 16
    #: The most of those in all.
    most_bumps: int = 48
    #: It has smooth steps at these quantiles of the direction in which the cost rises, which can follow a cost with
    #: a threshold. Regions are cut at the same quantiles.
    cut_quantiles: tuple[float, ...] = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)
    #: The width of those steps, in standard deviations.
    step_width: float = 0.4
    #: The most knots on a clock for the level of the cost-to-go, which is enough for each hour of a week.
    level_knots: int = 192
    #: The most for its slope and its curvature, each of which takes a feature for each column.
    slope_knots: int = 24
    #: For the error of an average over time, a longer series is summed in blocks first.
    longest_series: int = 30_000
    #: Autoregressions are tried up to this order for each power of ten in its length.
    orders_per_decade: int = 10
    #: Its slowest cosines are compared with the autoregression in bands of these sizes.
    bands: tuple[int, ...] = (4, 8, 16, 32, 64, 128, 256)
    #: The level of each such test.
    band_significance: float = 0.01
    #: With fewer degrees of freedom, Student's distribution has no variance.
    fewest_degrees: int = 3

    # The back-test.

    #: Shorter runs, on average, show too little of the long run to judge a model by.
    shortest_runs: int = 5
    #: A path is so many of the log's autocorrelation times long, after a burn-in of half as much.
    memories_per_path: int = 10
    #: The limits of that length.
    path_steps: tuple[int, int] = (100, 3000)
    #: All paths together are so many times as long as the log, so that their error is small beside its own.
    simulated_logs: int = 16
    #: The limits of that total.
    simulated_steps: tuple[int, int] = (20_000, 300_000)
    #: A gap in a mean or a spread of less than this share of the standard deviation does not matter.
    tolerated_shift: float = 0.05
    #: Nor does a smaller relative gap in a share of time.
    tolerated_share: float = 0.1
    #: A model that is right spends about half this share of its time outside the data.
    tolerated_outside: float = 0.02
    #: A spread over fewer runs, or over fewer of the model's own logs, is too noisy to use.
    fewest_runs: int = 8
    #: A log is not stationary if so many of its slowest cosines are too strong for the rest of it.
    trend_cosines: int = 3
    #: The level of that test. It is low, since a long memory looks much like a trend.
    trend_significance: float = 1e-4
    #: A change of level by less than this share of the standard deviation does not matter.
    tolerated_drift: float = 0.25
    #: Nor does a change of spread by a smaller factor.
    tolerated_spread_ratio: float = 1.5
    #: A column with a higher correlation with time only rises or only falls.
    trend_correlation: float = 0.9

    # Regions and warnings.

    #: More regions would not be read.
    most_regions: int = 8
    #: The least share of time in a region. The figures of a smaller one would be noise.
    smallest_region: float = 0.02
    #: A column with fewer values holds settings, and not a rounded measurement.
    fewest_on_grid: int = 5
    #: A report warns if the model takes more than this share of the log's length to forget its start.
    tolerated_memory: float = 0.25
    #: It warns of a binned model whose log is worth fewer independent values. Such logs of a queue often miss its long
    #: episodes.
    least_effective_size: int = 150


FITTING = FitSettings()
REPORTING = ReportSettings()

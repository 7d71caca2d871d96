"""The thresholds at which the optimization passes start and stop.

A pass reads `SETTINGS` each time that it runs. Tests change a field to make a pass run on tiny
tables, or to turn it off, and then check that the answer is the same. Users change none of them.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Settings:
    """The thresholds, grouped by the folder that reads them."""

    # planner/
    always_anneal: bool = False
    """Whether to anneal, briefly, even a plan that is too cheap to repay it."""
    restart_budget: tuple[float, float] = (0.25, 30e9)
    """What trying further deletion sequences may take: a share of the plan's cost, and at most
    these nanoseconds."""
    most_fruitless_restarts: int = 5
    """Restarts also end after this many without a clear gain."""
    distinct_share_of_key: float = 0.6
    """A column may be a key if its approximate distinct count reaches this share of its rows.
    Such a count can be a quarter too low."""

    # catalog/
    least_fact_rows: int = 20_000
    """A table with this many rows is a fact table, so its schema is queried in place."""

    # relational/
    selective_share: float = 0.25
    """A filter that keeps at most this share of its table is passed to others as a semi-join."""
    least_running_sum_values: int = 50
    """A compared variable with fewer values is carried, which is cheaper than sorting by it."""
    most_shared_joint_rows: int = 1000
    """Marginals share one joint table up to this size. DuckDB groups by so few small integers
    with an array, and by text within the processor's cache."""
    most_uncounted_pairs: float = 1e7
    """A join that may form more pairs of rows has them counted first, in case they do not fit."""

    # inference/
    bytes_per_fetched_cell: float = 32
    """The driver holds a result until Arrow has a copy, and the memory limit bounds neither."""
    most_uncounted_rows: float = 1e6
    """A marginal of stored tables that may have more rows has them counted before the fetch."""
    least_rows_for_enums: int = 500_000
    """With fewer joined rows, turning text into ENUMs and back takes longer than it saves."""
    least_rescaled_products: int = 20_000
    """With fewer products in a step, measuring its operands takes longer than it saves."""
    most_rows_to_match: int = 500_000
    """A larger fact table is searched for rows without a match only if there is a sign of some."""
    sampled_rows_to_match: int = 2000
    """How many of its first rows are tried for such a sign."""

    # inference/packed/
    always_drop_impossible_states: bool = False
    """Whether to run arc consistency even where it costs more than it can save."""
    least_bits_per_variable: int = 0
    """The narrowest field that a variable gets in a packed key."""
    large_step_rows: int = 180_000
    """A step that may handle more rows runs faster in a statement of its own than in a batch."""
    most_batch_rows: int = 2_000_000
    """The rows that the steps of one batch may handle in all."""
    most_rescanned_rows: int = 3_000_000
    """Each round of a batch scans all its rows. Past this many, a new statement is cheaper."""
    pivots: bool | None = None
    """Whether large steps are pivoted always, never, or (None) where that is cheaper."""
    always_sort: bool = False
    """Whether to sort an operand even where its step has few groups."""
    array_join_bits: range = range(16, 21)
    """The widths of the join keys that become dense numbers, which DuckDB looks up in an array."""
    most_cached_bytes: int = 1 << 30
    """The size of the messages that are kept for later queries."""

    # inference/sampling/
    draws_per_batch: tuple[int, int] = (20_000, 1_000_000)
    """The fewest and the most draws that are made at a time. Memory decides between them."""

    # cases/
    least_cost_to_partition: float = 4e8
    """In nanoseconds. Below this, a second plan would cost more than it could save."""
    most_rows_per_case: float = 2e6
    """A case that would have more rows in one step is planned for alone, as by `marginals`."""
    most_case_batch_bytes: float = 700e6
    """The size of the messages for one batch of cases."""

    # learning/
    most_stacked_rows: int = 20_000
    """Up to this many cases, DuckDB counts all families in one scan rather than one each."""
    families_per_statement: int = 1000
    """How many families one statement counts."""

    # rewrite/
    least_rows_for_semi_joins: float = 1_000_000
    """Below this many scanned rows, measuring the filters takes longer than it saves."""
    least_rows_to_count_join: float = 3_000_000
    """Counting a join takes about as long as messages that are worth this many rows."""
    explains_repeats: bool = True
    """Whether `--explain` also looks for aggregates whose rows the join repeats."""

    # measures/
    least_rows_to_match_keys: int = 1_000_000
    """With fewer rows, proving that a LEFT JOIN can be an inner one takes longer than it saves."""
    least_rows_for_bitsets: int = 200_000
    """If no table that fans out has this many rows, listing states takes longer than it saves."""

    # kept/
    most_kept_bytes: int = 1 << 28
    """The size of the messages that are kept for stored tables, in memory and again in a file."""
    most_kept_rows: tuple[int, int] = (4_000_000, 100_000)
    """The rows of one kept joint: (on DuckDB, on a server, to which each question uploads it)."""
    small_table_rows: int = 20_000
    """A table or a joint with no more rows is read in less time than a plan for it takes."""
    most_sliced_rows: int = 100_000
    """Up to this many rows, marginals are listed for all the states of an observed variable."""
    most_checksummed_rows: int = 100_000
    """Up to this many, all of a table's old rows are checked against its watermark's promise."""

    # tasks/
    query_overhead: tuple[float, float] = (2e5, 5e3)
    """For `influence`: the configurations that take as long as starting a query does, and as each
    of its variables does."""


SETTINGS = Settings()

"""From a question's names to the tables that it must read, and a sample of each."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from bjt_sql.engines.base import TempTables
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import InputError, errors_at, some_names, warn
from bjt_sql.measures.definitions import Aggregate, Definitions
from bjt_sql.measures.opening import SUM, OpenTables
from bjt_sql.measures.paths import Branch, Paths
from bjt_sql.measures.tables import Link, Tables
from bjt_sql.model.evidence_sql import with_weights
from bjt_sql.model.questions import Query, Question
from bjt_sql.model.variables import Variable, find_variable

OwnTables = tuple[str, ...]
"""The names of an aggregate's own valuations."""


def by_own_tables(aggregates: Iterable[Aggregate]) -> dict[OwnTables, list[Aggregate]]:
    """Group the aggregates that have the same own tables."""
    groups: dict[OwnTables, list[Aggregate]] = {}
    for aggregate in aggregates:
        groups.setdefault(aggregate.tables, []).append(aggregate)
    return groups


def join_paths(opened: OpenTables, aggregates: Iterable[Aggregate]) -> dict[OwnTables, Paths]:
    """Return the join paths from each aggregate's own tables, or raise InputError."""
    paths = {}
    for own, (first, *_) in by_own_tables(aggregates).items():
        with errors_at(f"measure {first.measure!r}"):
            paths[own] = Paths(opened.domains, own)
    return paths


def named_variables(opened: OpenTables, question: Question) -> tuple[Question, list[str]]:
    """Return the question with its targets listed, and all the variables that it names.

    No row is read, so this can decide which tables are. An unknown name raises InputError.
    """
    known = {name: Variable(name, ()) for names in opened.domains.values() for name in names}
    targets = Question(question.targets, None, keys=question.keys).resolve(known, SUM).targets
    observed = question.evidence if isinstance(question.evidence, Mapping) else {}
    names = [*itertools.chain(*targets), *(find_variable(known, n).name for n in observed)]
    return Question(targets, question.evidence), list(dict.fromkeys(names))


def check_query(query: Query, measures: Iterable[str], paths: Mapping[OwnTables, Paths]) -> None:
    """Raise InputError for what measures cannot answer, and warn of variables out of reach."""
    if weighed := with_weights(query):
        raise InputError(
            f"measures count whole rows, so {weighed[0]!r} cannot have a likelihood; give a "
            "state, a list or a range"
        )
    grouped = dict.fromkeys(name for target in query.targets for name in target)
    for measure in measures:
        # A plain marginal has a column "value" too, whatever its variables are called.
        if measure != "value" and measure.lower() in map(str.lower, grouped):
            raise InputError(f"{measure!r} names both a measure and a target; rename one")
    outcomes = [(grouped, "are all in the NULL group"), (query.with_evidence, "have no state")]
    for own, from_own in paths.items():
        path = from_own.tree([*grouped, *query.with_evidence])
        for names, outcome in outcomes:
            if apart := [name for name in names if not path.reaches([name])]:
                warn(
                    f"nothing links {some_names(own)} to {some_names(apart)}, so its rows "
                    f"{outcome} there; give the tables a variable in common"
                )


class SampledPaths:
    """The tables on the join paths from some aggregates to some variables, each with a sample."""

    def __init__(
        self,
        temp_tables: TempTables,
        opened: OpenTables,
        definitions: Definitions,
        paths: Mapping[OwnTables, Paths],
        names: Sequence[str],
    ) -> None:
        """Sample the tables that lead to the variables `names`, along these `paths`."""
        assert isinstance(temp_tables.engine, QueryEngine)
        self.domains, self.definitions, self.paths = opened.domains, definitions, paths
        read = variables_to_read(self.domains, [one.tree(names) for one in paths.values()], names)
        self.snapshot = opened.sample(temp_tables, read, definitions.columns)
        self.tables = Tables(temp_tables.engine, self.snapshot)


def links_of(path: Branch) -> Iterator[Link]:
    """Yield the links in a join path that lead to single tables."""
    for parent in path.walk():
        for branch in parent.branches:
            if len(branch.tables) == 1:
                yield parent.tables[0], (branch.tables[0], branch.key)


def variables_to_read(
    domains: Mapping[str, Sequence[str]], paths: Sequence[Branch], wanted: Sequence[str]
) -> dict[str, set[str]]:
    """Return the variables to read from each table: those that link a path, and the `wanted` ones.

    A table off the paths is opened if it has a wanted variable, for that one's type and states.
    """
    read = {table: set(names) & set(wanted) for table, names in domains.items()}
    used = {table for table, names in read.items() if names}
    for path in paths:
        tables = [table for branch in path.walk() for table in branch.tables]
        holders = Counter(name for table in tables for name in domains[table])
        for table in tables:
            read[table].update(name for name in domains[table] if holders[name] > 1)
        used.update(tables)
    return {table: names for table, names in read.items() if table in used}

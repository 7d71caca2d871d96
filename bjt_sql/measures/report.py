"""Planning and running the parts that give some measures for all the targets of a question."""

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected, TempTables, first_failing
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import InputError, errors_at, some_names, warn
from bjt_sql.measures.bitsets import assign_bits
from bjt_sql.measures.definitions import Aggregate, Definitions
from bjt_sql.measures.listings import Listings
from bjt_sql.measures.opening import SUM, OpenTables
from bjt_sql.measures.parts import Part, is_decomposable, plan_parts
from bjt_sql.measures.paths import Branch, Paths
from bjt_sql.measures.queries import PartQuery
from bjt_sql.measures.tables import Link, Tables
from bjt_sql.model import types
from bjt_sql.model.evidence_sql import with_evidence, with_weights
from bjt_sql.model.questions import Question
from bjt_sql.model.variables import Variable, find_variable
from bjt_sql.progress import progress_bar
from bjt_sql.rewrite.choosing.answering import UserQuery
from bjt_sql.sql import Expr


class Report:
    """Some measures for each target of a question. Making one reads samples and keys."""

    def __init__(
        self,
        temp_tables: TempTables,
        opened: OpenTables,
        definitions: Definitions,
        question: Question,
    ) -> None:
        """Check the question, and plan the parts. Call `run` next."""
        assert isinstance(temp_tables.engine, QueryEngine)
        self.engine, self._temp_tables = temp_tables.engine, temp_tables
        self._definitions = definitions
        self._aggregates: dict[tuple[str, ...], list[Aggregate]] = {}
        """The aggregates, by their own tables."""
        for aggregate in definitions.aggregates:
            self._aggregates.setdefault(aggregate.tables, []).append(aggregate)
        self._paths: dict[tuple[str, ...], Paths] = {}
        self._domains = domains = {table: list(names) for table, names in opened.variables.items()}
        paths = self._paths
        for own, (first, *_) in self._aggregates.items():
            with errors_at(f"measure {first.measure!r}"):
                paths[own] = Paths(domains, own)

        # The names are looked up first, so that only the tables on their paths are read.
        known = {name: Variable(name, ()) for names in domains.values() for name in names}
        asked = Question(question.targets, None, keys=question.keys).resolve(known, SUM).targets
        observed = question.evidence if isinstance(question.evidence, Mapping) else {}
        names = [*itertools.chain(*asked), *(find_variable(known, n).name for n in observed)]
        widest = [one.tree(names) for one in paths.values()]
        read = _variables_to_read(domains, widest, names)
        self.snapshot = opened.sample(temp_tables, read, definitions.columns)
        self.query = Question(asked, question.evidence).resolve(self.snapshot.variables, SUM)
        self._check_question(dict(zip(paths, widest, strict=True)))

        self._tables = Tables(self.engine, self.snapshot)
        evidence, targets = with_evidence(self.query), [*self.query.targets, ()]
        each = (one.tree([*evidence, *target]) for one in paths.values() for target in targets)
        self._tables.prove_keys(link for path in each for link in _links(path))
        for aggregate in definitions.aggregates:
            self._warn_if_filter_repeats(aggregate)
        bits_of = functools.cache(functools.partial(assign_bits, temp_tables, self._tables))
        self.parts: list[Part] = []
        for own, some in self._aggregates.items():
            is_decomposed = self._can_decompose(some)
            self.parts += plan_parts(
                paths[own],
                some,
                targets,
                evidence,
                self._tables,
                bits_of,
                is_decomposed=is_decomposed,
            )

    def _check_question(self, paths: Mapping[tuple[str, ...], Branch]) -> None:
        """Raise InputError for what measures cannot answer, and warn of variables out of reach."""
        query = self.query
        if weighed := with_weights(query):
            raise InputError(
                f"measures count whole rows, so {weighed[0]!r} cannot have a likelihood; give a "
                "state, a list or a range"
            )
        grouped = dict.fromkeys(name for target in query.targets for name in target)
        for measure in self._definitions.expressions:
            # A plain marginal has a column "value" too, whatever its variables are called.
            if measure != "value" and measure.lower() in map(str.lower, grouped):
                raise InputError(f"{measure!r} names both a measure and a target; rename one")
        outcomes = [(grouped, "are all in the NULL group"), (with_evidence(query), "have no state")]
        for own, path in paths.items():
            for names, outcome in outcomes:
                if apart := [name for name in names if not path.reaches([name])]:
                    warn(
                        f"nothing links {some_names(own)} to {some_names(apart)}, so its rows "
                        f"{outcome} there; give the tables a variable in common"
                    )

    def _warn_if_filter_repeats(self, aggregate: Aggregate) -> None:
        """Warn if a table that only an aggregate's FILTER reads repeats the rows of the others."""
        if aggregate.ignores_repeats or not aggregate.filter_tables:
            return
        counted = tuple(t for t in aggregate.tables if t not in aggregate.filter_tables)
        path = Paths(self._domains, counted).tree_to_tables(aggregate.filter_tables)
        if key := next((key for _, key in _links(path) if self._tables.has_repeats(key)), None):
            warn(
                f"measure {aggregate.measure!r}: its FILTER joins {key[0]!r}, so a row of "
                f"{some_names(counted)} counts once for each match; to count it once, give the "
                "condition as evidence"
            )

    def _can_decompose(self, aggregates: Sequence[Aggregate]) -> bool:
        """Whether partial aggregates give these aggregates, in the types that they have anyway."""
        if self.engine.semantics.division != "double" or not all(map(is_decomposable, aggregates)):
            return False
        averages = [aggregate for aggregate in aggregates if aggregate.function == "AVG"]
        with self._naming_faulty_measure():
            described = self.engine.describe(self._alone(averages).select(0)) if averages else []
        return all(sql_type == types.DOUBLE for _, sql_type in described[1:])

    def _alone(self, aggregates: Sequence[Aggregate]) -> PartQuery:
        """Return the writer of the total of some aggregates, which have the same own tables."""
        path = self._paths[aggregates[0].tables].tree(with_evidence(self.query))
        return PartQuery(Part(path, aggregates, {(): ()}, False), self._tables, self.query)

    @contextmanager
    def _naming_faulty_measure(self) -> Iterator[None]:
        """If the database rejects a statement in the block, raise an error that names the measure.

        To find it, each aggregate is tried alone.
        """
        try:
            yield
        except (Rejected, InputError) as error:
            attempt = self.engine.describe if self.engine.aborts_on_error() else self.engine.fetch
            for aggregate in self._definitions.aggregates:
                with errors_at(f"measure {aggregate.measure!r}", Rejected):
                    attempt(self._alone([aggregate]).select(0))
            with errors_at(f"measures {some_names(self._definitions.expressions)}", Rejected):
                raise error

    def _check_rows(self) -> None:
        """Raise InputError if an aggregate's argument fails on some row, without failing on it."""
        for aggregate in self._definitions.aggregates:
            filters = (where.this for where in aggregate.expression.find_all(exp.Where))
            arguments = [*aggregate.arguments, *filters]
            with suppress(Rejected):
                if first_failing(self.engine, arguments, self._alone([aggregate]).over_own_rows):
                    raise InputError(
                        f"measure {aggregate.measure!r}: fails on some row; correct the row, or "
                        "use TRY_CAST"
                    )

    def run(self) -> Listings:
        """Compute all the parts into one temporary table, and return the targets' listings."""
        if self.engine.aborts_on_error():
            self._check_rows()
        queries, first_joint = [], 0
        with self._naming_faulty_measure(), progress_bar("Adding up", len(self.parts)) as advance:
            for part in self.parts:
                queries += self._queries(part, first_joint)
                first_joint += len(part.joints)
                advance(1)
            rows = self._temp_tables.create(self._union(queries))
        grouped = {name for target in self.query.targets for name in target}
        variables = self.snapshot.with_checked_order(grouped).variables
        return Listings(rows, self.parts, self._definitions, variables, self._tables.names)

    def _queries(self, part: Part, first_joint: int) -> list[exp.Select]:
        """Return queries for a part's rows. Where it must be stored first, that is done now."""
        writer = PartQuery(part, self._tables, self.query)
        query = writer.select(first_joint)
        if writer.may_multiply:
            # The rewriter can sum such a join without forming it.
            as_users = UserQuery(self.engine, self.engine.render(query.copy()))
            stored = self._temp_tables.adopt(as_users.run(self.engine.create_from))
        elif part.bits or not self.engine.semantics.infers_null_types:
            stored = self._temp_tables.create(query.copy())
        else:
            return [query]
        if part.bits:
            return list(writer.by_states(stored.reference(), first_joint))
        return [sql.select(query.named_selects, stored.reference())]

    def _union(self, queries: Sequence[exp.Select]) -> exp.Query:
        """Return the union of the parts' queries, each with NULL for the columns that it lacks."""
        holders = {name: query for query in queries for name in query.named_selects}

        def null(name: str) -> Expr:
            if self.engine.semantics.infers_null_types:
                return exp.Null()
            return exp.Subquery(this=sql.select([name], holders[name].copy(), limit=0))

        nulls = [{n: null(n) for n in holders if n not in q.named_selects} for q in queries]
        columns = sql.columns(holders)
        return sql.union_all(
            [
                sql.select({n: c.copy() for n, c in columns.items()} | lacking, query)
                for query, lacking in zip(queries, nulls, strict=True)
            ]
        )

    def statements(self) -> list[str]:
        """Return the SQL of each part, for people to read."""
        queries = (PartQuery(part, self._tables, self.query).select(0) for part in self.parts)
        return [self.engine.render(query, pretty=True) for query in queries]


def _links(path: Branch) -> Iterator[Link]:
    """Yield the links in a join path that lead to single tables."""
    for parent in path.walk():
        for branch in parent.branches:
            if len(branch.tables) == 1:
                yield parent.tables[0], (branch.tables[0], branch.key)


def _variables_to_read(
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

"""Planning and running the parts that give some measures for all the targets of a question."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected, TempTables, first_failing
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import InputError, errors_at, some_names, warn
from bjt_sql.measures.bitsets import assign_bits
from bjt_sql.measures.definitions import Aggregate
from bjt_sql.measures.listings import PartRows
from bjt_sql.measures.parts import Part, is_decomposable, plan_parts
from bjt_sql.measures.paths import Paths
from bjt_sql.measures.queries import PartQuery
from bjt_sql.measures.sampling import SampledPaths, by_own_tables, links_of
from bjt_sql.model import types
from bjt_sql.model.questions import Query
from bjt_sql.progress import progress_bar
from bjt_sql.rewrite.choosing.answering import UserQuery
from bjt_sql.sql import Expr


class Report:
    """Some aggregates for each target of a query. Making one reads the tables' keys."""

    def __init__(
        self,
        temp_tables: TempTables,
        sampled: SampledPaths,
        aggregates: Sequence[Aggregate],
        query: Query,
    ) -> None:
        """Plan the parts for the query's targets, which may include the empty one. Call `run` next.

        `sampled` must cover the aggregates, and the query's variables.
        """
        assert isinstance(temp_tables.engine, QueryEngine)
        self.engine, self._temp_tables = temp_tables.engine, temp_tables
        self._sampled, self._aggregates, self._query = sampled, aggregates, query
        self._paths, self._tables = sampled.paths, sampled.tables
        evidence, targets = query.with_evidence, query.targets
        groups = by_own_tables(aggregates)
        each = (self._paths[own].tree([*evidence, *target]) for own in groups for target in targets)
        self._tables.prove_keys(link for path in each for link in links_of(path))
        for aggregate in aggregates:
            self._warn_if_filter_repeats(aggregate)
        bits_of = functools.cache(functools.partial(assign_bits, temp_tables, self._tables))
        self.parts: list[Part] = []
        for own, some in groups.items():
            self.parts += plan_parts(
                self._paths[own],
                some,
                targets,
                evidence,
                self._tables,
                bits_of,
                is_decomposed=self._can_decompose(some),
            )

    def _warn_if_filter_repeats(self, aggregate: Aggregate) -> None:
        """Warn if a table that only an aggregate's FILTER reads repeats the rows of the others."""
        if aggregate.ignores_repeats or not aggregate.filter_tables:
            return
        counted = tuple(t for t in aggregate.tables if t not in aggregate.filter_tables)
        path = Paths(self._sampled.domains, counted).tree_to_tables(aggregate.filter_tables)
        if key := next((key for _, key in links_of(path) if self._tables.has_repeats(key)), None):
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
        path = self._paths[aggregates[0].tables].tree(self._query.with_evidence)
        return PartQuery(Part(path, aggregates, {(): ()}, False), self._tables, self._query)

    @contextmanager
    def _naming_faulty_measure(self) -> Iterator[None]:
        """If the database rejects a statement in the block, raise an error that names the measure.

        To find it, each aggregate is tried alone.
        """
        try:
            yield
        except (Rejected, InputError) as error:
            attempt = self.engine.describe if self.engine.aborts_on_error() else self.engine.fetch
            for aggregate in self._aggregates:
                with errors_at(f"measure {aggregate.measure!r}", Rejected):
                    attempt(self._alone([aggregate]).select(0))
            measures = dict.fromkeys(aggregate.measure for aggregate in self._aggregates)
            with errors_at(f"measures {some_names(measures)}", Rejected):
                raise error

    def _check_rows(self) -> None:
        """Raise InputError if an aggregate's argument fails on some row, without failing on it."""
        for aggregate in self._aggregates:
            filters = (where.this for where in aggregate.expression.find_all(exp.Where))
            arguments = [*aggregate.arguments, *filters]
            with suppress(Rejected):
                if first_failing(self.engine, arguments, self._alone([aggregate]).over_own_rows):
                    raise InputError(
                        f"measure {aggregate.measure!r}: fails on some row; correct the row, or "
                        "use TRY_CAST"
                    )

    def run(self) -> PartRows:
        """Compute all the parts into one temporary table, and return it with its description."""
        if self.engine.aborts_on_error():
            self._check_rows()
        queries, first_joint = [], 0
        with self._naming_faulty_measure(), progress_bar("Adding up", len(self.parts)) as advance:
            for part in self.parts:
                queries += self._queries(part, first_joint)
                first_joint += len(part.joints)
                advance(1)
            rows = self._temp_tables.create(self._union(queries))
        grouped = {name for target in self._query.targets for name in target}
        variables = self._sampled.snapshot.with_checked_order(grouped).variables
        return PartRows(rows, self.parts, variables, self._tables.names)

    def _queries(self, part: Part, first_joint: int) -> list[exp.Select]:
        """Return queries for a part's rows. Where it must be stored first, that is done now."""
        writer = PartQuery(part, self._tables, self._query)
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
        queries = (PartQuery(part, self._tables, self._query).select(0) for part in self.parts)
        return [self.engine.render(query, pretty=True) for query in queries]

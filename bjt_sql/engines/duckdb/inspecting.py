"""What DuckDB's binder, planner and catalog say of a query, without running it."""

import json
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import duckdb
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.duckdb import plans, syntax
from bjt_sql.engines.duckdb.session import Session
from bjt_sql.engines.query_engine import PlanEstimate, UserText
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr, unquoted
from bjt_sql.user_sql import ascii_lower, not_a_select, not_one_statement

SET_RETURNING_FUNCTIONS = {"UNNEST", "UNLIST", "GENERATE_SUBSCRIPTS", "REGEXP_SPLIT_TO_TABLE"}
"""DuckDB's functions that make several rows of one, which its catalog does not mark as such."""
_TABLES_AND_VIEWS = """
    SELECT database_name, schema_name, table_name, NULL, estimated_size FROM duckdb_tables()
    UNION ALL SELECT database_name, schema_name, view_name, view_oid, NULL FROM duckdb_views()
    WHERE NOT internal"""
_IMPURITIES = {
    "volatile": "volatile, or a macro for something that is",
    "aggregates": "an aggregate",
    "UNNEST": "set-returning",
}
"""What a call is, by a word in the error with which the binder refuses it inside TRY."""
_ROWS_PER_FILTERED_ROW = 5
"""DuckDB guesses that a filter keeps one row of a file in this many."""


class _CatalogEntry(NamedTuple):
    """A table or a view: one row of `_TABLES_AND_VIEWS`."""

    catalog: str
    schema: str
    name: str
    view_oid: int | None
    """None for a table."""
    estimated_rows: int | None
    """None for a view."""


class Inspector(Session):
    """The layer of the DuckDB engine that asks the binder, planner and catalog about queries."""

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        super().__init__(connection)
        self._cached_entries: list[_CatalogEntry] | None = None
        self._cached_settings: list[str] | None = None
        """The values of the settings that `unusual_comparisons` reads, once in each call."""

    def system_rows(
        self, what: str, *names: str, where: Iterable[Expr] = ()
    ) -> list[tuple[Any, ...]]:
        """Return the columns `names` of `duckdb_<what>()`, such as duckdb_tables() for "tables"."""
        source = exp.Table(this=sql.call(f"DUCKDB_{what.upper()}"))
        return self.run(sql.select(list(map(sql.column, names)), source, where=where))

    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        return self.read_relation(
            query, lambda r: list(zip(r.columns, map(str, r.types), strict=True))
        )

    def _check_binds(self, query: exp.Query) -> None:
        """Raise now, harmlessly, if a query does not bind and the caller has a transaction open.

        A statement that held such a query would abort that transaction.
        """
        if self.aborts_on_error():
            self.describe(query.copy())

    def _explain_stages(self, query: exp.Query) -> dict[str, str]:
        """Return EXPLAIN's plans as JSON text, by stage, such as "logical_plan"."""
        self._check_binds(query)
        result = self.fetch(f"EXPLAIN (FORMAT JSON) {sql.render(query)}")
        return dict(zip(*(column.to_pylist() for column in result.columns), strict=True))

    def _physical_plan(self, query: exp.Query) -> str:
        """Return the last of EXPLAIN's plans as JSON text: by default, the one that would run."""
        *_, plan = self._explain_stages(query).values()
        return plan

    def estimated_rows(self, query: exp.Query) -> float:
        match = re.search(r'"Estimated Cardinality": "(\d+)"', self._physical_plan(query))
        return float(match[1]) if match else 0.0

    def _serialized_plan(self, query: exp.Query, *, optimize: bool) -> Any:
        """Return the parsed plan from json_serialize_plan, or None if there is none.

        A scan of a frame or a file, for one, cannot be serialized.
        """
        option = exp.PropertyEQ(
            this=sql.identifier(unquoted("optimize")), expression=sql.literal(optimize)
        )
        call = sql.call("JSON_SERIALIZE_PLAN", sql.literal(sql.render(query.copy())), option)
        return json.loads(self.fetch(sql.select([call]))[0][0].as_py()).get("plans")

    def _is_bare_scan(self, query: exp.Query) -> bool:
        """Whether a query only selects columns of a frame or a Parquet file, without a filter."""
        return plans.is_bare_scan(json.loads(self._physical_plan(query)))

    def scans(self, query: exp.Query) -> list[plans.PlanScan]:
        """Return each scan in a query that may read a table, with views opened and none pruned."""
        with self._changing_settings({"explain_output": "ALL"}) as is_allowed:
            if is_allowed:
                plan = json.loads(self._explain_stages(query)["logical_plan"])
                return list(plans.explained_scans(plan))
        if (plan := self._serialized_plan(query, optimize=False)) is not None:
            return list(plans.serialized_scans(plan))
        return [] if self._is_bare_scan(query) else [("a plan that lock_configuration hides", None)]

    def cannot_fail(self, query: exp.Query) -> bool:
        try:
            plan = self._serialized_plan(query, optimize=True)
            return self._is_bare_scan(query) if plan is None else plans.never_fails(plan)
        except Rejected:
            return False

    def unusual_functions(self, names: Collection[str]) -> dict[str, str]:
        # A user's macro may hide upper(), but not the operator.
        wanted = sql.any_of(
            exp.ILike(this=sql.column("function_name"), expression=sql.literal(name))
            for name in names
        )
        columns = "function_name", "function_type", "stability", "internal", "macro_definition"
        overloads = self.system_rows("functions", *columns, where=[wanted])
        unusual = {name: "set-returning" for name in names if name in SET_RETURNING_FUNCTIONS}
        for spelling, function_type, stability, internal, definition in overloads:
            if (function := spelling.upper()) not in names:  # To ILIKE, _ is any letter.
                continue
            if stability == "VOLATILE":
                unusual[function] = "volatile"
            elif function_type == "aggregate":
                unusual[function] = "an aggregate"
            elif function_type == "macro" and not internal:
                unusual[function] = "a macro, which may be volatile"
            elif function_type == "macro" and "SELECT" not in definition:  # One is weighted_avg.
                called = {name.upper() for name in re.findall(r'(\w+)"?\(', definition)}
                called.discard(function)
                for what in self.unusual_functions(called).values() if called else ():
                    unusual[function] = what
        return unusual

    def why_not_pure(self, call: Expr, rows: exp.Select) -> str | None:
        """Return what a call is if it is no pure function of a row, by binding it inside TRY.

        The binder sees through macros, and answers far sooner than duckdb_functions(). The WHERE
        clause of `rows` is replaced.
        """
        if call.find(exp.Query):
            return super().why_not_pure(call, rows)
        rows.set("where", exp.Where(this=sql.is_null(exp.Try(this=call))))
        try:
            self.describe(rows)
        except Rejected as error:
            reasons = (reason for word, reason in _IMPURITIES.items() if word in str(error))
            return next(reasons, "no plain function of one row")
        return None

    def unusual_comparisons(self, queries: Collection[str] = ()) -> str | None:
        usual = {"default_order": "ASCENDING", "default_null_order": "NULLS_LAST"}
        usual |= {"default_collation": "", "integer_division": "false"}
        self._cached_settings = self._cached_settings or self._settings(usual)
        for (name, value), current in zip(usual.items(), self._cached_settings, strict=True):
            if current != value and not (name == "default_order" and current == "ASC"):
                return f"the connection has changed {name}"
        return next(filter(None, map(self._collation_in, queries)), None)

    def _collation_in(self, text: str) -> str | None:
        """Return the reason not to rewrite, if a query gives or reads text that has a collation.

        Only its plan shows a collation within a list or a struct, and what a view reads.
        """
        query = self.language().enclosed(text)
        # With no rows wanted, a plan keeps its types and loses a scan that cannot be serialized.
        for attempt in query, query.limit(0):
            if (plan := self._serialized_plan(attempt, optimize=True)) is not None:
                name = next(plans.collations(plan), None)
                return f"it reads text with the collation {name}" if name else None
        # A Python variable may be out of the serializer's sight, but the binder sees it.
        texts = {name: sql_type for name, sql_type in self.describe(text) if TEXT in sql_type}
        if set(texts.values()) - {TEXT}:
            is_plain = self._is_bare_scan(query)
            return None if is_plain else "it reads nested text that may have a collation"
        binary = exp.Collate(this=sql.literal(""), expression=sql.identifier("binary"))
        clashes = (exp.EQ(this=sql.column(name), expression=binary.copy()) for name in texts)
        try:
            self.describe(query.select(*clashes))
        except Rejected:  # Two collations cannot be combined.
            return "it reads text with a collation"
        return None

    def is_in_utc(self) -> bool:
        zone, calendar = self._settings(["TimeZone", "Calendar"])
        return zone.removeprefix("Etc/") in ("UTC", "GMT") and calendar == "gregorian"

    def _statement_types(self, text: str) -> list[str]:
        """Return the parser's type for each statement in a text, such as "SELECT"."""
        return [statement.type.name for statement in self._parse(text)]

    def check_only_reads(self, text: str) -> None:
        self.inspect_connection()
        if len(statement_types := self._statement_types(text)) != 1:
            raise not_one_statement(text, len(statement_types))
        if statement_types == ["MULTI"]:
            # It may be a PIVOT that looks for its columns first. Only a query can be bracketed.
            with suppress(Rejected):
                self._statement_types(self.render(self.language().enclosed(text)))
                statement_types = ["SELECT"]
        if statement_types != ["SELECT"]:
            raise not_a_select(text)
        if syntax.may_write(text):
            ((tree,),) = self.ask("SELECT json_serialize_sql($1)", [str(text)])
            if syntax.writes(text, tree):
                raise not_a_select(text)

    def _explain(self, query: UserText) -> str | None:
        """Return EXPLAIN's plan of a user's query as JSON text, or None if it has none."""
        if self.aborts_on_error():
            self.describe(query)
        explain = f"EXPLAIN (FORMAT JSON) {query.lstrip('; ')}"
        return rows[-1][1] if (rows := self.ask(explain, query.parameters)) else None

    def plan_estimate(self, query: UserText) -> PlanEstimate:
        return plans.plan_estimate(plan) if (plan := self._explain(query)) else PlanEstimate()

    def unnests(self, query: UserText) -> bool:
        return bool((plan := self._explain(query)) and plans.unnests(json.loads(plan)))

    def macros(self, name: str, function_type: str) -> list[str]:
        named = sql.is_in(sql.call("UPPER", sql.column("function_name")), [name])
        overloads = self.system_rows(
            "functions", "function_type", "macro_definition", where=[named]
        )
        return [definition for its_type, definition in overloads if its_type == function_type]

    def scanned_rows(self, estimate: PlanEstimate) -> float:
        rows = estimate.rows
        if not estimate.filtered:
            return rows
        sizes: dict[tuple[str, ...], int | None] = {
            (entry.catalog, entry.schema, entry.name): entry.estimated_rows
            for entry in self._catalog_entries()
        }
        for name, kept in estimate.filtered:
            qualified_name = tuple(self.language().parse_name(name or "") or ())
            scanned = sizes.get(qualified_name) or _ROWS_PER_FILTERED_ROW * kept
            rows += max(scanned - kept, 0)
        return rows

    def is_dynamic_pivot(self, text: str) -> bool:
        return "pivot" in text.lower() and self._statement_types(text) == ["MULTI"]

    def has_true_averages(self, query: exp.Query) -> bool:
        return bool(re.search(r'"avg\(#\d+\)( EXPORT_STATE)?"', self._physical_plan(query)))

    def mean_the_same(self, a: str, b: str) -> bool:
        trees = self.ask("SELECT json_serialize_sql($1), json_serialize_sql($2)", [str(a), str(b)])
        return syntax.are_alike(*trees[0])

    def _end_call(self) -> None:
        self._cached_entries = self._cached_settings = None
        super()._end_call()

    def _catalog_entries(self) -> list[_CatalogEntry]:
        """Return all tables and users' views of all catalogs. They are read once in each call."""
        if self._cached_entries is None:
            self._cached_entries = list(map(_CatalogEntry._make, self.ask(_TABLES_AND_VIEWS)))
        return self._cached_entries

    def _candidates(self, table: exp.Table) -> list[_CatalogEntry]:
        """Return the tables and views that a name might mean, whatever the search path."""
        *qualifiers, name = (ascii_lower(part.name) for part in table.parts)
        return [
            entry
            for entry in self._catalog_entries()
            if ascii_lower(entry.name) == name
            and {ascii_lower(entry.catalog), ascii_lower(entry.schema)}.issuperset(qualifiers)
        ]

    def is_stored(self, table: exp.Table) -> bool:
        return {entry.view_oid for entry in self._candidates(table)} == {None}

    def view_definition(self, table: exp.Table) -> tuple[str, Sequence[str]] | None:
        candidates = self._candidates(table)
        if len(candidates) != 1 or candidates[0].view_oid is None:
            return None
        view = candidates[0]
        ((text, is_on_path),) = self.ask(
            "SELECT sql, in_search_path(database_name, schema_name) FROM duckdb_views() "
            "WHERE view_oid = $1 AND database_name = $2",
            [view.view_oid, view.catalog],
        )
        if not text or not (is_on_path or table.db):
            return None
        return text, (() if view.catalog == "temp" else (view.catalog, view.schema))

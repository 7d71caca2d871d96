"""Opening the valuations that some measures read, and giving text files their types."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import find_algebra
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.coded import code_columns
from bjt_sql.catalog.in_place import InPlaceSnapshot, sample_in_place
from bjt_sql.engines.base import TempTables
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.errors import InputError, errors_at
from bjt_sql.measures.matching import Cell, matchable
from bjt_sql.model import types
from bjt_sql.model.states import fold
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import Binding, TableValuation, bind, matching_columns
from bjt_sql.tables.column_types import typed_column, typed_if_sure
from bjt_sql.tables.table_scans import READ_FAULTS, Column, Scan

SUM = find_algebra("sum")
"""Measures match states and take evidence as this algebra does, whichever the network has."""


def reading(table: TableValuation, columns: Iterable[Column]) -> TableValuation:
    """Return a valuation of the same table, whose variables are these columns."""
    variables = {column.alias: column.name for column in columns}
    return dataclasses.replace(table, variables=variables, value=None, bin_widths={})


class OpenTables:
    """All the valuations of a network, with their columns and variables known but no rows read."""

    def __init__(self, catalog: Catalog, databases: OpenDatabases) -> None:
        """Open each valuation's table. Raise InputError if one is from a model file."""
        self._databases, self._listed = databases, catalog.listed
        self._valuations = {table.name: table for table in catalog.table_valuations()}
        if not self._valuations or len(self._valuations) < len(catalog.sources):
            raise InputError(
                "measures need a network of tables alone; open a folder or a manifest, or `add` "
                "tables to an empty Network"
            )
        self.scans: dict[str, Scan] = {}
        self.variables: dict[str, Mapping[str, str]] = {}
        """Each valuation's variables by name, with the column's name or the SQL expression that
        gives each its states."""
        for name, valuation in self._valuations.items():
            with errors_at(valuation.place, *READ_FAULTS):
                self.scans[name] = scan = valuation.scan(databases)
                if valuation.variables is None:
                    unbinned = dataclasses.replace(valuation, bin_widths={})
                    columns = bind(unbinned, scan, self._listed).variables
                    self.variables[name] = {v: column.name for v, column in columns.items()}
                else:
                    self.variables[name] = valuation.variables
        self.domains = {name: list(variables) for name, variables in self.variables.items()}
        """The names of each valuation's variables."""
        self.columns = {name: scan.columns for name, scan in self.scans.items()}

    def with_text_holders(self, variables: Mapping[str, Collection[str]]) -> dict[str, set[str]]:
        """Return these variables of each table, and any that may be text for all that hold it.

        Any table with a variable that may be text can change how its states match.
        """
        texts = {v for names in variables.values() for v in names if self._may_be_text(v)}
        return {
            name: {*variables.get(name, ()), *texts.intersection(own)}
            for name, own in self.variables.items()
            if name in variables or texts.intersection(own)
        }

    def sample(
        self,
        temp_tables: TempTables,
        variables: Mapping[str, Collection[str]],
        columns: Mapping[str, Mapping[Column, str]],
    ) -> InPlaceSnapshot:
        """Sample the tables named in `variables`, and return a snapshot without their values.

        Each has the variables listed for it, and `with_text_holders` may add more. `columns` has,
        for every valuation, the further columns that it must supply, with our name for each.
        """
        valuations, bindings = {}, {}
        for name, read in self.with_text_holders(variables).items():
            wanted = {v: text for v, text in self.variables[name].items() if v in read}
            valuation = dataclasses.replace(self._valuations[name], variables=wanted, value=None)
            with errors_at(valuation.place, *READ_FAULTS):
                valuations[name], bindings[name] = valuation, self._bind(valuation, columns[name])
        names = dict.fromkeys(v for binding in bindings.values() for v in binding.variables)
        typed = {variable: self._typed_columns(variable, bindings) for variable in names}
        bound = []
        for name, valuation in valuations.items():
            binding = bindings[name]
            states = {variable: cells[name] for variable, cells in typed.items() if name in cells}
            if states or binding.scan.text is not None:
                with errors_at(valuation.place, *READ_FAULTS):
                    binding = self._with_types(binding, states, valuation.place)
            bound.append((valuation, binding))
        return sample_in_place(temp_tables, SUM, self._listed, bound)

    def _column(self, name: str, variable: str) -> Column | None:
        """Return the column of a valuation that is this variable, or None for an expression."""
        found = matching_columns(self.variables[name][variable], self.scans[name].columns)
        return next(iter(found), None)

    def _may_be_text(self, variable: str) -> bool:
        """Whether some table has this variable as a column of text, or as an expression."""
        holders = (name for name, own in self.variables.items() if variable in own)
        columns = (self._column(name, variable) for name in holders)
        return any(column is None or column.type == types.TEXT for column in columns)

    def _bind(self, valuation: TableValuation, columns: Mapping[Column, str]) -> Binding:
        """Bind a valuation's variables, and further columns under our names for them.

        A text file is parsed once, into a temporary table.
        """
        scan, texts = self.scans[valuation.name], dict(valuation.variables or {})
        if scan.text is not None:
            mentioned = fold(" ".join(texts.values()).replace('""', '"'))
            used = (c for c in scan.columns if c in columns or fold(c.name) in mentioned)
            scan = self._stored(scan, [*used] or scan.columns[:1])
        binding = bind(valuation, scan, self._listed, kept=list(columns))
        return dataclasses.replace(binding, others={n: c for c, n in columns.items()})

    def _typed_columns(self, variable: str, bindings: Mapping[str, Binding]) -> dict[str, Expr]:
        """Return the SQL that gives a variable's column another type, for each table that needs it.

        A text file's column is read as in a measure, so that 2.0 matches 2 and NA is NULL.
        """
        if variable in self._listed and self._listed[variable].declared:
            return {}
        cells = {}
        for name, binding in bindings.items():
            if variable in binding.variables:
                scan, column = binding.scan, binding.variables[variable]
                cell = Cell(scan, sql.column(column.alias), column.type)
                if scan.text and column.type == types.TEXT and self._column(name, variable):
                    value = typed_if_sure(scan, column)
                    typed = scan.selecting([], {variable: value.copy()})[1][variable]
                    cell = Cell(scan, value, typed.type)
                cells[name] = cell
        with errors_at(f"variable {variable!r}"):
            return {n: v for n, v in matchable(cells).items() if not isinstance(v, exp.Column)}

    def _with_types(self, binding: Binding, states: Mapping[str, Expr], place: str) -> Binding:
        """Return a binding in which a text file's further columns, and some variables, have types.

        `states` has the SQL for those variables. A text file's converted columns are stored.
        """
        scan, variables = binding.scan, binding.variables
        names = dict(zip(states, code_columns(len(states)), strict=True))
        typed = {name: typed_column(scan, c, place) for name, c in binding.others.items()}
        typed |= {names[variable]: value for variable, value in states.items()}
        kept = [column for variable, column in variables.items() if variable not in states]
        scan, new = scan.selecting(kept if kept or typed else scan.columns, typed)
        return dataclasses.replace(
            binding,
            scan=self._stored(scan, scan.columns) if scan.text else scan,
            variables={v: new[names[v]] if v in names else c for v, c in variables.items()},
            others={name: new[name] for name in binding.others},
        )

    def _stored(self, scan: Scan, columns: Sequence[Column]) -> Scan:
        """Copy some of a scan's columns to a temporary table of this call, and return its scan."""
        aliases = [column.alias for column in columns]
        temp_tables = self._databases.enter_context(TempTables.on(scan.engine))
        copy = temp_tables.create(sql.select(aliases, scan.rows())).reference()
        return dataclasses.replace(
            scan, source=copy, columns=columns, is_in_place=False, own_names=aliases
        )

"""The tables that `--into` names, as the database resolves them, and how they are written."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.errors import InputError
from bjt_sql.sql import Expr
from bjt_sql.user_sql import ascii_lower

QualifiedName = tuple[str, ...]
"""The qualified name of a schema or a table, such as (catalog, schema, table)."""
Columns = Sequence[tuple[str, str]]
"""The name and SQL type of each column, in order."""
_E = TypeVar("_E", bound=Engine, covariant=True)


class OpaqueQuery(Exception):
    """The database cannot say what a query reads. The message names the part that hides it."""


@dataclass(frozen=True)
class Load:
    """A request to add a result's rows to a table, and not to replace the table."""

    replace_by: tuple[str, ...] = ()
    """The rows whose values in these columns occur in the result are deleted first."""


class Destinations(ABC, Generic[_E]):
    """One database's rules for naming, checking and writing the tables that `--into` writes.

    A `target` is the qualified name of such a table, which need not exist yet.
    """

    def __init__(self, engine: _E) -> None:
        self.engine = engine

    def key(self, name: QualifiedName) -> QualifiedName:
        """Return a form of a qualified name that is equal for all its spellings."""
        return tuple(map(ascii_lower, name))

    @abstractmethod
    def schema(self, qualifier: Sequence[str]) -> QualifiedName:
        """Return the schema in which CREATE TABLE would put a table with this qualifier.

        The qualifier is the parts before the table's own name, and may be empty.
        """

    @abstractmethod
    def has_schema(self, schema: QualifiedName) -> bool:
        """Whether the database has a schema of this name."""

    @abstractmethod
    def search_path(self) -> list[QualifiedName]:
        """Return the schemas in which a bare name is looked for, in order."""

    @abstractmethod
    def object_type(self, target: QualifiedName) -> str | None:
        """Return what has this name: "table", other words such as "a view", or None if nothing."""

    def has_table(self, target: QualifiedName) -> bool:
        """Whether the target is a table. Raise InputError if something else has its name."""
        existing = self.object_type(target)
        if existing not in (None, "table"):
            raise InputError(
                f"{dotted_name(target)}: is {existing}; choose another name for --into"
            )
        return existing is not None

    def holds_rows(self, target: QualifiedName) -> bool:
        """Whether anything exists that writing the target would overwrite, even an empty table."""
        return self.object_type(target) is not None

    def folder(self, target: QualifiedName) -> str | None:
        """Return the folder in which a table's files are or would be, or None if it has none."""
        return None

    @abstractmethod
    def read_by(self, query: exp.Query, targets: Collection[QualifiedName]) -> list[QualifiedName]:
        """Return the targets that a query reads, however indirectly, or raise `OpaqueQuery`."""

    def columns(self, source: exp.Query | QualifiedName) -> Columns:
        """Return the columns of a query or a table, with each type's length and precision."""
        return self.engine.describe(select_all(source) if isinstance(source, tuple) else source)

    def typed_like(self, query: exp.Query, rows: exp.Table) -> exp.Query:
        """Return a query of `rows`, the stored result of `query`, in the types that `query` has.

        Rewriting may lose a length or a precision. Without this, a table's columns would depend on
        whether the run that made it was rewritten.
        """
        return sql.star(rows)

    @abstractmethod
    def dependents(self, target: QualifiedName) -> list[str]:
        """Describe all that dropping a table would lose or break, such as "view v"."""

    @abstractmethod
    def check_writable(self, target: QualifiedName, *, refill: bool) -> None:
        """Raise InputError if the database would refuse the write, or it would affect other tables.

        With `refill`, the table would be emptied and filled. Otherwise it would be created anew.
        """

    @abstractmethod
    def replace(self, queries: Mapping[QualifiedName, exp.Query]) -> dict[QualifiedName, int]:
        """Make each table hold the rows of its query, creating the table and its schema if need be.

        Where the database has transactions, all are written or none, and within the caller's
        transaction if there is one. Return the number of rows in each.
        """

    @abstractmethod
    def defaults(self, target: QualifiedName) -> dict[str, str]:
        """Return the SQL of the default for each column that a new row may leave out."""

    def null_default(self, sql_type: str) -> str:
        """Return the SQL of a default of NULL that `defaults` would find, for a message."""
        return "NULL"

    def without_collation(self, text: Expr) -> Expr:
        """Return text for a subquery's column, such that what it is compared with decides how."""
        return text

    @abstractmethod
    def check_loadable(self, target: QualifiedName, load: Load) -> None:
        """Raise InputError if the target cannot take a load, or that would affect other tables."""

    @abstractmethod
    def load(self, target: QualifiedName, query: exp.Query, load: Load) -> tuple[int, int]:
        """Add a query's rows to a table, creating the table and its schema if need be.

        Return how many rows were added, and how many deleted. Transactions are as for `replace`.
        The query is run several times, so it should read temporary tables.
        """

    def is_found_first(self, target: QualifiedName) -> bool:
        """Whether the target's bare name would mean the target, once it exists."""
        for schema in self.search_path():
            if self.key(schema) == self.key(target[:-1]):
                return True
            if self.object_type((*schema, target[-1])):
                break
        return False

    def check_query(self, target: QualifiedName, query: exp.Query) -> bool:
        """Raise InputError unless the query can be written to the target.

        Returns whether to refill the table. A table with the query's columns is refilled, so that
        only its rows change. False means that the table must be created anew.
        """
        refill = False
        if self.has_table(target):
            old, new = self.columns(target), self.columns(query.copy())
            refill = old == new
            if not refill and (dependents := self.dependents(target)):
                change = _describe_change(old, new)
                raise InputError(
                    f"{dotted_name(target)}: its columns would change ({change}), which would "
                    f"lose or break {', '.join(dependents)}; drop the table first, or choose "
                    "another name for --into"
                )
        self.check_writable(target, refill=refill)
        return refill


def select_all(target: QualifiedName) -> exp.Select:
    """Return `SELECT * FROM target`."""
    return sql.star(sql.table(*target))


def dotted_name(name: QualifiedName) -> str:
    """Return a qualified name joined by dots and without quotes, for a message."""
    return ".".join(name)


def _describe_change(old: Columns, new: Columns) -> str:
    """Describe the first difference between two unequal lists of columns, for an error message."""
    before, after = dict(old), dict(new)
    for name in {**after, **before}:
        if name not in before or name not in after:
            return f"{name!r} would {'come' if name in after else 'go'}"
        if before[name] != after[name]:
            return f"{name!r} from {before[name]} to {after[name]}"
    return "in their order"

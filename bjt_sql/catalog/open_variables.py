"""Variables whose states stay in the database."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.catalog.labels import column_states, observed_variable
from bjt_sql.catalog.mismatches import warn_of_mismatches
from bjt_sql.catalog.profiles import ColumnProfile
from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.errors import InputError, nearest, within
from bjt_sql.model import types
from bjt_sql.model.states import Matcher, label_of, loose, value_of_text
from bjt_sql.model.states_sql import code_of, is_word, label_of_cell
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr

# As many labels as are fetched to suggest a spelling, or to compare spellings.
# The states of a variable that has more are not fetched to be matched.
_MOST_MATCHED = 100_000
_SAMPLE = 2000


@dataclass(frozen=True)
class VariableColumn:
    """A column that holds a variable."""

    valuation: str
    place: str
    """Empty for a model file's table, whose states are known to be declared."""
    source: Expr
    cell: Expr
    type: str
    profile: ColumnProfile = field(default_factory=ColumnProfile)
    levels: Sequence[str] = ()
    """Of a categorical column."""
    has_values: bool = False
    """Whether its table has a value column."""


@dataclass(frozen=True)
class OpenVariable(Variable):
    """One that may have millions of states, which are looked up rather than listed."""

    engine: Engine | None = field(default=None, compare=False)
    columns: Sequence[tuple[Expr, Expr]] = field(default=(), compare=False)
    """The table and the cell of each of its columns."""
    known: frozenset[str] = field(default=frozenset(), compare=False)
    """Some of its states, which need not be looked up."""

    def detached(self) -> Variable:
        return Variable(self.name, (), False, self.type, sorted_as=self.sorted_as)

    def with_checked_order(self) -> Variable:
        """Make sure that states which are to be sorted as numbers all are numbers."""
        assert self.engine is not None
        for source, cell in self.columns if self.sorted_as == types.DOUBLE else ():
            distinct = sql.select({"state": cell.copy()}, source.copy()).distinct(copy=False)
            where = [is_word(sql.column("state"), self.type)]
            if self.engine.run(sql.select([sql.literal(1)], distinct, where=where, limit=1)):
                return replace(self, sorted_as=types.TEXT)
        return self

    def labels(self, values: Sequence[object]) -> list[str]:
        """Look several values up at once: by their exact spellings, or else among all states."""
        assert self.engine is not None
        texts, kind = set(map(self.engine.label, values)) - self.known, self.type
        if len(texts) < 2 or not types.is_state_type(kind):
            return super().labels(values)
        states = [sql.cast(sql.literal(text), kind, lenient=True) for text in sorted(texts)]
        exact = self._labels(lambda cell: cell.isin(*states), len(texts))
        variable = replace(self, known=self.known.union(exact))
        if len(texts - variable.known) > 1:
            every = self._labels(sql.not_null, _MOST_MATCHED)
            if len(every) < _MOST_MATCHED:
                matcher = Matcher(every, kind)
                return [matcher.match(value) or variable.label(value) for value in values]
        return list(map(variable.label, values))

    def label(self, value: object) -> str:
        """The database finds the cells that might be meant, and the matcher chooses."""
        assert self.engine is not None
        label, kind = self.engine.label(value), self.type
        if label in self.known:
            return label
        label = loose(label) if types.is_number(kind) or kind == "BOOLEAN" else label
        state = sql.cast(sql.literal(label), kind, lenient=True)
        equal = self._labels(lambda cell: sql.equal(cell, state.copy()), 1)
        # Trust the database's cast, unless it may have rounded a number or dropped a time.
        if equal and not (types.is_number(kind) or (kind == "DATE" and ":" in label)):
            return equal[0] if types.is_state_type(kind) and kind != types.TEXT else label
        if kind.startswith(("VARIANT", "UNION(")):  # A cast from text would make it a string.
            raise InputError(
                f"{self.name!r} has the type {kind}, and no string in it is {label!r}; to observe "
                "its other values, cast the column in a query"
            )
        is_number = not isinstance(value, str) or types.is_number(kind)
        alone = Variable(self.name, (label,), type=types.DOUBLE if is_number else types.TEXT)
        like = equal or self._labels(lambda cell: sql.equal(code_of(cell, kind, alone), 0), _SAMPLE)
        if (found := Matcher(like, kind).match(value)) is None:
            some = self._labels(sql.not_null, _SAMPLE)
            # Only all the labels together show whether they are intervals.
            if len(some) >= _SAMPLE or (found := Matcher(some, kind).match(value)) is None:
                raise InputError(f"{self.name!r} has no state {label!r}; {nearest(label, some)}")
        return found

    def _labels(self, condition: Callable[[Expr], Expr], limit: int) -> list[str]:
        assert self.engine is not None
        found: set[str] = set()
        for source, cell in self.columns:
            with suppress(Rejected):  # Not every database has a lenient cast to every type.
                found.update(fetch_texts(self.engine, source, cell, limit, condition))
            if len(found) >= limit:
                break
        return sorted(label_of(value_of_text(text, self.type)) for text in found)


def fetch_texts(
    engine: Engine,
    source: Expr,
    cell: Expr,
    limit: int,
    condition: Callable[[Expr], Expr] = sql.not_null,
) -> list[str]:
    text, group = {"text": sql.cast(cell.copy(), types.TEXT)}, [] if limit == 1 else [cell.copy()]
    query = sql.select(
        text, source.copy(), where=[condition(cell.copy())], group=group, limit=limit
    )
    return list(engine.fetch(query)["text"].to_pylist())


def categorical_variable(
    engine: Engine, name: str, holders: Sequence[VariableColumn]
) -> Variable | None:
    """Return the variable whose states are a categorical's levels, if there are no others."""
    # A database's enum is sorted as text.
    own = [() if types.enum_labels(holder.type) else holder.levels for holder in holders]
    if not any(own):
        return None
    most, columns = max(map(len, own)) + 1, []
    for holder, levels in zip(holders, own, strict=True):
        texts = fetch_texts(engine, holder.source, holder.cell, most)
        columns.append(column_states(dict.fromkeys(texts, True), holder.type, None, levels))
    variable = observed_variable(name, columns)
    return variable if variable.declared else None


def in_place_variable(
    engine: Engine,
    name: str,
    listed: Variable | None,
    holders: Sequence[VariableColumn],
    *,
    as_text: bool,
) -> tuple[Variable, list[Expr]]:
    """The variable, and each of its columns in its type. `as_text` sorts enums and the like so."""
    if listed is not None and listed.declared:
        return listed, [_declared_cell(engine, listed, holder) for holder in holders]
    kind = types.common_type([holder.type for holder in holders])
    cells = [_converted(holder.cell, holder.type, kind) for holder in holders]
    columns = [(holder.source, cell) for holder, cell in zip(holders, cells, strict=True)]
    if (
        kind == types.TEXT
        and len(holders) > 1
        and max(h.profile.distinct for h in holders) < _SAMPLE
    ):
        # The rows are not read again. A table without values, such as a dimension, is taken to
        # list its states rightly, whether or not the facts use them all.
        valued = {holder.valuation for holder in holders if holder.has_values}
        labels = _labels_by_table(engine, holders, cells)
        warn_of_mismatches(name, labels, lambda table, *_: table not in valued)
    order = None
    if kind == types.TEXT or (as_text and not types.is_state_type(kind)):
        order = types.DOUBLE if all(holder.profile.is_numeric for holder in holders) else types.TEXT
    known = frozenset().union(*(h.profile.labels for h in holders if h.type == types.TEXT))
    return OpenVariable(
        name, (), False, kind, sorted_as=order, engine=engine, columns=columns, known=known
    ), cells


def _labels_by_table(
    engine: Engine, holders: Sequence[VariableColumn], cells: list[Expr]
) -> dict[str, set[str]]:
    """Each table's states, with one spelling for all that a collation takes for equal."""
    parts = [
        sql.select({"n": sql.literal(n), "x": cell.copy()}, one.source.copy()).distinct(copy=False)
        for n, (one, cell) in enumerate(zip(holders, cells, strict=True))
    ]
    text = sql.over(exp.Min(this=sql.bytewise(sql.column("x"))), ["x"])
    query = sql.select(["n", text], sql.union_all(parts), where=[sql.not_null(sql.column("x"))])
    found: dict[str, set[str]] = {one.valuation: set() for one in holders}
    for n, label in engine.run(query):
        found[holders[n].valuation].add(label)
    return found


def _declared_cell(engine: Engine, variable: Variable, holder: VariableColumn) -> Expr:
    respelt = {}
    if holder.place:
        # Enough to hold a state that is not declared, however many spellings the others have.
        texts = fetch_texts(
            engine, holder.source, holder.cell, 100 * len(variable.states) + _SAMPLE
        )
        with within(holder.place):
            respelt = dict(column_states(dict.fromkeys(texts, True), holder.type, variable).respelt)
    return _labelled(holder.cell, holder.type, respelt, variable)


def _labelled(cell: Expr, kind: str, respelt: dict[str, str], variable: Variable) -> Expr:
    """A column in its variable's type, so that every table spells a state alike."""
    if kind == variable.type and not (respelt and kind == types.TEXT):
        return cell.copy()
    text = sql.cast(cell.copy(), types.TEXT)
    branches = [
        (sql.equal(text.copy(), sql.literal(t)), sql.literal(s)) for t, s in respelt.items()
    ]
    label = sql.case(branches, text)
    return label if variable.type == types.TEXT else sql.cast(label, variable.type)


def _converted(cell: Expr, kind: str, to: str) -> Expr:
    if to == types.TEXT:
        return label_of_cell(cell, kind)
    return cell.copy() if kind == to else sql.cast(cell.copy(), to)

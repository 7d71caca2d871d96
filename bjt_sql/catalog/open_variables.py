"""Variables whose states stay in the database."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.catalog.labels import column_states
from bjt_sql.catalog.mismatches import warn_of_mismatches
from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.errors import InputError, nearest, within
from bjt_sql.model import types
from bjt_sql.model.states import as_number
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr

# As many labels as are fetched to suggest a spelling, or to compare spellings.
_SAMPLE = 2000


@dataclass(frozen=True)
class Holder:
    """A column that holds a variable."""

    valuation: str
    place: str
    """Empty for a model file's table, whose states are known to be declared."""
    source: Expr
    cell: Expr
    type: str
    distinct: int


@dataclass(frozen=True)
class OpenVariable(Variable):
    """One that may have millions of states, which are looked up rather than listed."""

    engine: Engine | None = field(default=None, compare=False)
    columns: Sequence[tuple[Expr, Expr]] = field(default=(), compare=False)
    """The table and the cell of each of its columns."""

    def detached(self) -> Variable:
        return Variable(self.name, (), declared=False, type=self.type)

    def label(self, value: object) -> str:
        assert self.engine is not None
        label = self.engine.label(value)
        number = as_number(label)
        is_special = label.lower().lstrip("+-") in ("nan", "inf", "infinity")
        fits = not types.is_number(self.type) or number is not None or is_special
        for source, cell in self.columns if fits else ():
            state = sql.cast(sql.literal(label), self.type, lenient=True)
            where = [sql.equal(cell.copy(), state)]
            if types.scale(self.type) is not None and number is not None:
                # The cast would round 1.5 to a state.
                exact = sql.equal(cell.copy(), exp.Literal.number(f"{number:f}"))
                where.append(exp.Try(this=exact) if self.engine.is_fragile() else exact)
            found = sql.select({"one": sql.literal(1)}, source.copy(), where=where, limit=1)
            with suppress(Rejected):  # Not every database has a lenient cast to every type.
                if self.engine.fetch(found).num_rows:
                    return label
        known = [
            t for s, c in self.columns for t in _texts(self.engine, s, c, _SAMPLE) if t is not None
        ]
        hint = nearest(label, sorted(set(known)))
        raise InputError(f"{self.name!r} has no state {label!r}; {hint}")


def _texts(engine: Engine, source: Expr, cell: Expr, limit: int | None) -> list[str | None]:
    text = {"text": sql.cast(cell.copy(), types.TEXT)}
    query = sql.select(text, source.copy(), group=[cell.copy()], limit=limit)
    return list(engine.fetch(query)["text"].to_pylist())


def in_place_variable(
    engine: Engine, name: str, listed: Variable | None, holders: Sequence[Holder]
) -> tuple[Variable, list[Expr]]:
    """The variable, and each of its columns in its type."""
    if listed is not None and listed.declared:
        return listed, [_declared_cell(engine, listed, holder) for holder in holders]
    kind = types.common_type([holder.type for holder in holders])
    cells = [_converted(holder.cell, holder.type, kind) for holder in holders]
    columns = [(holder.source, cell) for holder, cell in zip(holders, cells, strict=True)]
    if kind == types.TEXT and len(holders) > 1 and max(h.distinct for h in holders) < _SAMPLE:
        labels = {
            holder.valuation: [text for text in _texts(engine, *column, None) if text is not None]
            for holder, column in zip(holders, columns, strict=True)
        }
        warn_of_mismatches(name, labels)
    return OpenVariable(name, (), False, kind, engine=engine, columns=columns), cells


def _declared_cell(engine: Engine, variable: Variable, holder: Holder) -> Expr:
    respelt = {}
    if holder.place:
        # Enough to hold a state that is not declared, however many spellings the others have.
        texts = _texts(engine, holder.source, holder.cell, 100 * len(variable.states) + _SAMPLE)
        with within(holder.place):
            respelt = dict(column_states(dict.fromkeys(texts, True), holder.type, variable).respelt)
    return labelled(holder.cell, holder.type, respelt, variable)


def labelled(cell: Expr, kind: str, respelt: dict[str, str], variable: Variable) -> Expr:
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
    if kind == to:
        return cell.copy()
    value = sql.cast(cell.copy(), to)
    if to == types.TEXT and (types.is_float(kind) or types.scale(kind)):
        # As `label_of` spells them: 2.50 is 2.5, and 2.0 is 2.
        for pattern in r"(\.[0-9]*[1-9])0+$", r"([0-9])\.0+$":
            value = exp.RegexpReplace(
                this=value, expression=sql.literal(pattern), replacement=sql.literal(r"\1")
            )
    if to == types.TEXT and kind.startswith("TIMESTAMP"):
        value = exp.RegexpReplace(
            this=value, expression=sql.literal(" 00:00:00$"), replacement=sql.literal("")
        )
    return value

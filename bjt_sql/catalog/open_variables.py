"""Variables whose states stay in the database."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.catalog.labels import column_states, observed_variable
from bjt_sql.catalog.mismatches import warn_of_mismatches
from bjt_sql.catalog.profiles import ColumnProfile
from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.errors import InputError, errors_at
from bjt_sql.model import types
from bjt_sql.model.points import read_point
from bjt_sql.model.states import Matcher, label_of, spelling_key, value_of_text
from bjt_sql.model.states_sql import code_of, is_word, label_of_column
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr

# Values are matched in Python against all of a variable's states only if it has fewer than this.
_MOST_MATCHED = 100_000
# This many labels are fetched to suggest a spelling, or to compare spellings.
_SAMPLED_LABELS = 2000


@dataclass(frozen=True)
class VariableColumn:
    """The column of one valuation that holds a variable."""

    valuation: str
    location: str
    """Where its table is, for errors. It is empty for a model file, whose states need no check."""
    source: Expr
    expression: Expr
    type: str
    profile: ColumnProfile = field(default_factory=ColumnProfile)
    levels: Sequence[str] = ()
    """The levels of a categorical column, and empty for any other."""
    has_values: bool = False
    """Whether its table has a value column."""


@dataclass(frozen=True)
class OpenVariable(Variable):
    """A variable that may have millions of states, which are looked up rather than listed."""

    engine: Engine | None = field(default=None, compare=False)
    columns: Sequence[tuple[Expr, Expr]] = field(default=(), compare=False)
    """The source and the expression of each of its columns."""
    known: frozenset[str] = field(default=frozenset(), compare=False)
    """Some of its states, which need not be looked up."""
    is_open = True

    def detached(self) -> Variable:
        return Variable(self.name, (), False, self.type, sorted_as=self.sorted_as)

    def with_checked_order(self) -> Variable:
        """Return this variable, sorted as text if a sample wrongly showed only numbers."""
        assert self.engine is not None
        for source, column in self.columns if self.sorted_as == types.DOUBLE else ():
            distinct = sql.select({"state": column.copy()}, source.copy()).distinct(copy=False)
            where = [is_word(sql.column("state"), self.type)]
            if self.engine.run(sql.select([sql.literal(1)], distinct, where=where, limit=1)):
                return replace(self, sorted_as=types.TEXT)
        return self

    @cached_property
    def sample(self) -> Sequence[str]:
        return self.fetch_labels(sql.not_null, _SAMPLED_LABELS)

    @property
    def is_sample_whole(self) -> bool:
        return len(self.sample) < _SAMPLED_LABELS

    def labels_where(self, condition: Callable[[Expr], Expr]) -> list[str]:
        return self.fetch_labels(condition, 1)

    def find_all(self, values: Sequence[object]) -> list[str | None]:
        """Return the label of the state that each value names, in a few queries for them all.

        They are looked up by their exact spellings, or else matched against all the states.
        """
        assert self.engine is not None
        texts, sql_type = set(map(self.engine.castable_text, values)) - self.known, self.type
        if len(texts) < 2 or not types.is_state_type(sql_type):
            return super().find_all(values)
        states = [sql.cast(sql.literal(text), sql_type, lenient=True) for text in sorted(texts)]
        exact = self.fetch_labels(lambda column: column.isin(*states), len(texts))
        variable = replace(self, known=self.known.union(exact))
        if len(texts - variable.known) > 1:
            every = self.fetch_labels(sql.not_null, _MOST_MATCHED)
            if len(every) < _MOST_MATCHED:
                matcher = Matcher(every, sql_type)

                def find(value: object) -> str | None:
                    # In text, the database knows no further spelling of a number or a date.
                    is_settled = sql_type == types.TEXT and read_point(value) is not None
                    return matcher.match(value) or (None if is_settled else variable.find(value))

                return list(map(find, values))
        return list(map(variable.find, values))

    def find(self, value: object) -> str | None:
        """Return the label of the state that a value names, or None if it names none.

        The database finds the states that might be meant, and a `Matcher` chooses among them.
        """
        assert self.engine is not None
        label, sql_type = self.engine.castable_text(value), self.type
        if label in self.known:
            return label
        label = spelling_key(label) if types.is_number(sql_type) or sql_type == "BOOLEAN" else label
        state = sql.cast(sql.literal(label), sql_type, lenient=True)
        equal = self.fetch_labels(lambda column: sql.equal(column, state.copy()), 1)
        # Trust the database's cast, unless it may have rounded a number or dropped a time.
        if equal and not (types.is_number(sql_type) or (sql_type == "DATE" and ":" in label)):
            return equal[0] if types.is_state_type(sql_type) and sql_type != types.TEXT else label
        if sql_type.startswith(("VARIANT", "UNION(")):  # A cast from text would make it a string.
            raise InputError(
                f"{self.name!r} has the type {sql_type}, and no string in it is {label!r}; to "
                "observe its other values, cast the column in a query"
            )
        is_number = not isinstance(value, str) or types.is_number(sql_type)
        alone = Variable(self.name, (label,), type=types.DOUBLE if is_number else types.TEXT)
        like = equal or self.fetch_labels(
            lambda column: sql.equal(code_of(column, sql_type, alone), 0), _SAMPLED_LABELS
        )
        if (match := Matcher(like, sql_type).match(value)) is not None:
            return match
        # Only all the labels together show whether they are intervals.
        return Matcher(self.sample, sql_type).match(value) if self.is_sample_whole else None

    def fetch_labels(self, condition: Callable[[Expr], Expr], limit: int) -> list[str]:
        """Return, sorted, the labels of the states that meet a condition on their column.

        Each column gives at most `limit`, and no further one is read once so many are found.
        """
        assert self.engine is not None
        texts: set[str] = set()
        for source, column in self.columns:
            with suppress(Rejected):  # Not every database has a lenient cast to every type.
                texts.update(fetch_texts(self.engine, source, column, limit, condition))
            if len(texts) >= limit:
                break
        return sorted(label_of(value_of_text(text, self.type)) for text in texts)


def fetch_texts(
    engine: Engine,
    source: Expr,
    column: Expr,
    limit: int,
    condition: Callable[[Expr], Expr] = sql.not_null,
) -> list[str]:
    """Return the text of up to `limit` distinct values of a column that meet a condition."""
    text = {"text": sql.cast(column.copy(), types.TEXT)}
    group = [] if limit == 1 else [column.copy()]
    query = sql.select(
        text, source.copy(), where=[condition(column.copy())], group=group, limit=limit
    )
    return list(engine.fetch(query)["text"].to_pylist())


def categorical_variable(
    engine: Engine, name: str, columns: Sequence[VariableColumn]
) -> Variable | None:
    """Return a declared variable whose states are the levels of one of these columns.

    Return None if no column is categorical, or if none has all the states among its levels.
    """
    # A database's enum is sorted as text.
    all_levels = [() if types.enum_labels(column.type) else column.levels for column in columns]
    if not any(all_levels):
        return None
    limit = max(map(len, all_levels)) + 1
    states = []
    for column, levels in zip(columns, all_levels, strict=True):
        texts = fetch_texts(engine, column.source, column.expression, limit)
        states.append(column_states(dict.fromkeys(texts, True), column.type, None, levels))
    variable = observed_variable(name, states)
    return variable if variable.declared else None


def in_place_variable(
    engine: Engine,
    name: str,
    listed: Variable | None,
    columns: Sequence[VariableColumn],
    *,
    as_text: bool,
) -> tuple[Variable, list[Expr]]:
    """Return the variable that these columns hold, and each column cast to the variable's type.

    It is `listed` if that is declared, and otherwise an `OpenVariable` of the columns' common type,
    or of text if they have none. Where several columns hold a few text states, their labels are
    read, and mismatches give a warning. With `as_text`, states of a type that coded tables lack,
    such as an enum, are sorted as their text is.
    """
    if listed is not None and listed.declared:
        return listed, [_declared_column(engine, listed, column) for column in columns]
    sql_type = types.common_type([column.type for column in columns])
    casts = [_cast_column(column, sql_type) for column in columns]
    has_few_states = max(column.profile.distinct for column in columns) < _SAMPLED_LABELS
    if sql_type == types.TEXT and len(columns) > 1 and has_few_states:
        # The rows are not read again. A table without values, such as a dimension, is taken to
        # list its states rightly, whether or not the facts use them all.
        with_values = {column.valuation for column in columns if column.has_values}
        labels = _labels_by_table(engine, columns, casts)
        warn_of_mismatches(name, labels, lambda table, *_: table not in with_values)
    order = None
    if sql_type == types.TEXT or (as_text and not types.is_state_type(sql_type)):
        order = types.DOUBLE if all(column.profile.is_numeric for column in columns) else types.TEXT
    known = frozenset().union(*(c.profile.labels for c in columns if c.type == types.TEXT))
    sources = [(column.source, cast) for column, cast in zip(columns, casts, strict=True)]
    variable = OpenVariable(
        name, (), False, sql_type, sorted_as=order, engine=engine, columns=sources, known=known
    )
    return variable, casts


def _labels_by_table(
    engine: Engine, columns: Sequence[VariableColumn], casts: list[Expr]
) -> dict[str, set[str]]:
    """Return each valuation's labels, with one spelling for all that a collation takes for equal.

    `casts` has each column as text.
    """
    parts = [
        sql.select({"n": sql.literal(n), "x": cast.copy()}, c.source.copy()).distinct(copy=False)
        for n, (c, cast) in enumerate(zip(columns, casts, strict=True))
    ]
    text = sql.over(exp.Min(this=sql.bytewise(sql.column("x"))), ["x"])
    query = sql.select(["n", text], sql.union_all(parts), where=[sql.not_null(sql.column("x"))])
    labels: dict[str, set[str]] = {c.valuation: set() for c in columns}
    for n, label in engine.run(query):
        labels[columns[n].valuation].add(label)
    return labels


def _declared_column(engine: Engine, variable: Variable, column: VariableColumn) -> Expr:
    """Return a column in its declared variable's type, so that all tables spell a state alike.

    Raise InputError if the column holds a state that is not declared.
    """
    respelt: Mapping[str, str] = {}
    if column.location:
        # So many texts include any that is not declared, however many spellings the others have.
        limit = 100 * len(variable.states) + _SAMPLED_LABELS
        texts = fetch_texts(engine, column.source, column.expression, limit)
        with errors_at(column.location):
            respelt = column_states(dict.fromkeys(texts, True), column.type, variable).respelt
    if column.type == variable.type and not (respelt and column.type == types.TEXT):
        return column.expression.copy()
    text = sql.cast(column.expression.copy(), types.TEXT)
    branches = [
        (sql.equal(text.copy(), sql.literal(old)), sql.literal(new)) for old, new in respelt.items()
    ]
    label = sql.case(branches, text)
    return label if variable.type == types.TEXT else sql.cast(label, variable.type)


def _cast_column(column: VariableColumn, sql_type: str) -> Expr:
    """Return a column in the given type. In text, each cell is spelt as its label."""
    if sql_type == types.TEXT:
        return label_of_column(column.expression, column.type)
    expression = column.expression.copy()
    return expression if column.type == sql_type else sql.cast(expression, sql_type)

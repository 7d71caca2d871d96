"""The statements for many marginals of one join. Few messages are stored, and no fact table is.

Sibling marginals take one statement, which holds their whole chain of look-ups:

    WITH step_2 AS (SELECT ... FROM facts JOIN parts ...), step_1 AS (... step_2 JOIN orders ...)
    SELECT brand, year, mode, SUM(value) FROM step_1 GROUP BY GROUPING SETS ((brand, year), (mode))
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.marginalization import marginalization, marginalization_of
from bjt_sql.model.types import TEXT
from bjt_sql.planner.steps import needed
from bjt_sql.relational.context import Context, Names
from bjt_sql.relational.join_trees import JoinOrderer
from bjt_sql.relational.joins import Join
from bjt_sql.relational.measures import Measure, aggregated
from bjt_sql.relational.message_queries import message_queries
from bjt_sql.relational.messages import JoinMessage, Messages
from bjt_sql.relational.scans import Scans, table_of
from bjt_sql.relational.siblings import Target, joints, siblings
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import Term
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr, unquoted

_JOINT = unquoted("joint")


@dataclass(frozen=True, eq=False)
class Stage:
    """One statement, whose result is stored: a message, or some joints of a last message."""

    name: str
    message: JoinMessage
    joints: Sequence[Target] = ()


class Fusion:
    """A plan as a list of `stages`. It holds no connection."""

    def __init__(
        self,
        context: Context,
        join: Join,
        scans: Scans,
        sizes: Sizes,
        measure: Measure,
        count_type: str,
        targets: Sequence[Target],
        *,
        start: Sequence[Term] = (),
        keep_all: bool = False,
    ) -> None:
        """`start` begins the deletion sequence. With `keep_all`, each grouped message is stored."""
        self._measure, self._names, self._scans = measure, Names(context), scans
        groups = siblings([target for target in targets if target], scans, sizes) or [[()]]
        unions = [[cell for target in group for cell in target] for group in groups]
        branches = JoinOrderer(sizes, context.type_of, start=start).arrange(join, unions)
        planner = Messages(context, sizes)
        last = [planner.ask(*asked, [measure]) for asked in zip(branches, unions, strict=True)]
        for message in last:
            message.is_last = True
        self.messages = planner.plan()
        self._queries = message_queries(self.messages, context, scans, self._names, count_type)
        self._stored = _to_store(self.messages, last, keep_all=keep_all)
        self.stages = [Stage(one.name, one) for one in self.messages if one in self._stored]
        for group, message in zip(groups, last, strict=True):
            name = context.new_name("joints")
            self.stages.append(Stage(name, message, joints(group, message.joined)))

    def computed_by(self, stage: Stage) -> list[JoinMessage]:
        """Return the messages that a stage computes, each after its operands."""
        if stage.joints:
            return needed([stage.message], known=self._stored)
        return [*needed(stage.message.operands, known=self._stored), stage.message]

    def query(self, stage: Stage, tables: Mapping[str, exp.Table]) -> exp.Query:
        """Return a stage's query. `tables` holds the results of the earlier stages, by name."""
        if stage.joints:
            return self._reading(self._grouping_sets(stage), self.computed_by(stage), tables)
        return self._reading(self.definition(stage.message), self.computed_by(stage)[:-1], tables)

    def query_with_enums(
        self, stage: Stage, tables: Mapping[str, exp.Table], labels: Mapping[Term, Iterable[str]]
    ) -> exp.Query | None:
        """Return a quicker query for a stage's joints, which fails if a cell has an unknown label.

        Cells of text become ENUMs before the join, so that each fact carries a byte for them and is
        grouped by it. Returns None if the stage has none of these cells.
        """
        read = {cell for message in self.computed_by(stage) for cell in _cells_read(message)}
        coded = [cell for cell in labels if cell in read and any(cell in j for j in stage.joints)]
        if not coded:
            return None
        query = self.query(stage, tables)
        columns = sql.columns(query.named_selects)
        kinds = {cell.sql(): sql.enum(labels[cell]) for cell in coded}
        for column in [column for column in query.find_all(exp.Column) if column in kinds]:
            column.replace(exp.Cast(this=column.copy(), to=kinds[column].copy()))
        for cell, name in zip(coded, self._names.cells(coded), strict=True):
            # An empty subquery restores the column's collation, under which labels may be equal.
            nothing = self._scans.select(table_of(cell), {name: cell.sql()}).limit(0)
            text = sql.cast(columns[name], TEXT)
            columns[name] = sql.call("COALESCE", exp.Subquery(this=nothing), text)
        value = self._value()
        keys = [name for name in columns if name != value.name]
        totals = {value.name: aggregated(self._measure, value)}
        return marginalization_of(sql.select(columns, query), keys, totals)

    def definition(self, message: JoinMessage) -> exp.Query:
        """Return the query for one message, which reads its operands by their names."""
        return self._queries[message.name].copy()

    def rows(
        self,
        message: JoinMessage,
        keys: Mapping[str, Term],
        value: str,
        tables: Mapping[str, exp.Table],
    ) -> exp.Query:
        """Select any message under these names. A configuration may have several rows."""
        columns = {name: sql.column(self._names.cell(cell)) for name, cell in keys.items()}
        columns[value] = sql.column(self._names.measure(self._measure_of(message)))
        query = sql.select(columns, sql.table(message.name))
        return self._reading(query, needed([message], known=self._stored), tables)

    def _measure_of(self, message: JoinMessage) -> Measure:
        (measure,) = message.measures
        return measure

    def source_of(self, target: Target) -> tuple[Stage, Target]:
        """Return the smallest joint that holds a target, and its stage."""
        holding = [
            (stage, joint)
            for stage in self.stages
            for joint in stage.joints
            if set(target) <= set(joint)
        ]
        return min(holding, key=lambda found: found[0].message.joined.groups(found[1]))

    def marginal(
        self, keys: Mapping[str, Term], value: str, tables: Mapping[str, exp.Table]
    ) -> exp.Select:
        """Select the marginal for a target under these names, once all stages have run."""
        stage, joint = self.source_of(tuple(keys.values()))
        where = [sql.equal(sql.column(_JOINT), stage.joints.index(joint))]
        rows = sql.select([], tables[stage.name].copy(), where=where if stage.joints[1:] else [])
        cells = {name: sql.column(self._names.cell(cell)) for name, cell in keys.items()}
        if len(keys) == len(joint):
            return sql.project(rows, cells | {value: self._value()})
        return marginalization(rows, cells, {value: aggregated(self._measure, self._value())})

    def _value(self) -> Expr:
        return sql.column(self._names.measure(self._measure))

    def _grouping_sets(self, stage: Stage) -> exp.Select:
        rows = sql.select([], sql.table(stage.message.name))
        sets = [self._names.cells(joint) for joint in stage.joints]
        keys = sql.columns(name for names in sets for name in names)
        totals = {self._value().name: aggregated(self._measure, self._value())}
        if len(sets) == 1:
            return marginalization(rows, keys, totals)

        def is_grouped_by(names: Iterable[str]) -> Expr:
            return sql.all_of(sql.equal(sql.call("GROUPING", sql.column(n)), 0) for n in names)

        # No joint lies within another, so a row is of the joint whose variables it all has.
        number = sql.case((is_grouped_by(names), at) for at, names in enumerate(sets))
        tuples = [exp.Tuple(expressions=list(map(sql.column, names))) for names in sets]
        rows.set("group", exp.Group(expressions=[exp.GroupingSets(expressions=tuples)]))
        return sql.project(rows, keys | totals | {_JOINT: number})

    def _reading(
        self, query: exp.Query, inline: Iterable[JoinMessage], tables: Mapping[str, exp.Table]
    ) -> exp.Query:
        """Give a query these messages as CTEs, and let it read the stored ones from `tables`."""
        query = sql.with_tables(query, {one.name: self.definition(one) for one in inline})
        for table in list(query.find_all(exp.Table)) if tables else ():
            if table.name in tables:
                table.set("this", tables[table.name].this.copy())
        return query


def _cells_read(message: JoinMessage) -> Sequence[Term]:
    return () if message.operands else message.variables


def may_be_huge(message: JoinMessage) -> bool:
    """Whether so many rows might meet in this message that they should be counted first."""
    if message.pairs is None:
        return False
    left, right = (operand.joined.rows for operand in message.operands)
    return left * right > SETTINGS.most_uncounted_pairs


def _to_store(
    messages: Sequence[JoinMessage], last: Iterable[JoinMessage], *, keep_all: bool
) -> set[JoinMessage]:
    """Choose the grouped messages that several statements read, or whose pairs are counted."""
    counted = {one for message in messages if may_be_huge(message) for one in message.operands}
    readers, stored = Counter(last), set()
    for message in reversed(messages):
        if message.is_grouped and (keep_all or readers[message] > 1 or message in counted):
            stored.add(message)
        for operand in message.operands:
            readers[operand] += 1 if message in stored else readers[message]
    return stored

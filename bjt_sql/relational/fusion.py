"""The statements for many marginals of one join. Few messages are stored, and no fact table is.

A table's *star* is that table and all that it looks up by their keys, directly or through others.
The variables of a star can be carried to its centre without adding a row. So the targets that lie
in one star are *siblings*: they are drawn from one message, by GROUPING SETS. Each grouping set is
a *joint*, from which one or more targets are summed later.

Siblings take one statement, which holds their whole chain of look-ups:

    WITH step_2 AS (SELECT ... FROM facts JOIN parts ...), step_1 AS (... step_2 JOIN orders ...)
    SELECT brand, year, mode, SUM(value) FROM step_1 GROUP BY GROUPING SETS ((brand, year), (mode))
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.marginalization import marginalization, marginalization_of
from bjt_sql.model.types import TEXT
from bjt_sql.planner.estimates import Estimate
from bjt_sql.planner.steps import needed
from bjt_sql.relational.context import Context, Names
from bjt_sql.relational.join_trees import JoinOrderer
from bjt_sql.relational.joins import Join
from bjt_sql.relational.measures import COUNT, Measure, aggregated, within
from bjt_sql.relational.message_queries import message_queries
from bjt_sql.relational.messages import JoinMessage, Messages
from bjt_sql.relational.scans import Scans, table_of
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import Table, Tables, Term, tables_of
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr, unquoted

Target = tuple[Term, ...]
"""The variables of one marginal."""
# This column has the position of a row's joint among the joints of its stage.
_JOINT = unquoted("joint")
# This column has the number of the join's rows that a row of a joint was summed from.
_JOINED = unquoted("joined")
MOST_GROUPED_VARIABLES = 64
"""The most variables in the grouping sets of one statement, as Spark allows no more."""
_Variable = TypeVar("_Variable", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Stage:
    """One statement, whose result is stored: a message, or some joints of a marginal."""

    name: str
    message: JoinMessage
    joints: Sequence[Target] = ()
    """The grouping sets. With none, the stage stores the message itself."""


class Fusion:
    """The plan for many marginals of one join, as a list of `stages`. It holds no connection."""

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
        counts: bool = False,
    ) -> None:
        """Plan the marginal of one measure for each target.

        `start` begins the deletion sequence. With `keep_all`, each grouped message is stored.
        With `counts`, the last stage also counts the join's rows.
        """
        self._measure = measure
        self._names = Names(context)
        self._scans = scans
        groups = _siblings([target for target in targets if target], scans, sizes) or [[()]]
        unions = [[variable for target in group for variable in target] for group in groups]
        trees = JoinOrderer(sizes, context.type_of, start=start).arrange(join, unions)
        planner = Messages(context, sizes)
        marginals = [
            planner.ask(tree, union, [measure]) for tree, union in zip(trees, unions, strict=True)
        ]
        for message in marginals:
            message.is_last = True
        if counts:
            marginals[-1].measures[COUNT] = None
        self.messages = planner.plan()
        self._queries = message_queries(self.messages, context, scans, self._names, count_type)
        self._stored = _messages_to_store(self.messages, marginals, keep_all=keep_all)
        self.stages = [Stage(one.name, one) for one in self.messages if one in self._stored]
        for group, message in zip(groups, marginals, strict=True):
            name = context.new_name("joints")
            self.stages.append(Stage(name, message, shared_joints(group, message.joined)))
        self._counted = self.stages[-1] if counts else None

    def joined_rows(self, tables: Mapping[str, exp.Table]) -> exp.Select | None:
        """Select the number of the join's rows from the stages' `tables`, if it was counted."""
        if (stage := self._counted) is None:
            return None
        where = [sql.equal(sql.column(_JOINT), 0)] if len(stage.joints) > 1 else []
        total = exp.Sum(this=sql.column(_JOINED))
        return sql.select([total], tables[stage.name].copy(), where=where)

    def computed_by(self, stage: Stage) -> list[JoinMessage]:
        """Return the messages that a stage computes, each after its operands."""
        if stage.joints:
            return needed([stage.message], known=self._stored)
        return [*needed(stage.message.operands, known=self._stored), stage.message]

    def query(self, stage: Stage, tables: Mapping[str, exp.Table]) -> exp.Query:
        """Return a stage's query. `tables` holds the results of the earlier stages, by name."""
        if stage.joints:
            return self._with_messages(self._grouping_sets(stage), self.computed_by(stage), tables)
        return self._with_messages(
            self.definition(stage.message), self.computed_by(stage)[:-1], tables
        )

    def query_with_enums(
        self, stage: Stage, tables: Mapping[str, exp.Table], labels: Mapping[Term, Iterable[str]]
    ) -> exp.Query | None:
        """Return a quicker query for a stage's joints, which fails on a text not among `labels`.

        The variables of `labels` become ENUMs before the join, so that each fact carries a byte for
        them and is grouped by it. Returns None if the stage scans and groups by none of them.
        """
        leaves = (message for message in self.computed_by(stage) if not message.operands)
        scanned = {variable for leaf in leaves for variable in leaf.variables}
        coded = [v for v in labels if v in scanned and any(v in joint for joint in stage.joints)]
        if not coded:
            return None
        query = self.query(stage, tables)
        columns = sql.columns(query.named_selects)
        enums = {variable.sql(): sql.enum(labels[variable]) for variable in coded}
        for column in [column for column in query.find_all(exp.Column) if column in enums]:
            column.replace(exp.Cast(this=column.copy(), to=enums[column].copy()))
        for variable, name in zip(coded, self._names.variables(coded), strict=True):
            # An empty subquery restores the column's collation, under which labels may be equal.
            nothing = self._scans.select(table_of(variable), {name: variable.sql()}).limit(0)
            text = sql.cast(columns[name], TEXT)
            columns[name] = sql.call("COALESCE", exp.Subquery(this=nothing), text)
        value = self._value_column()
        totals = {value.name: aggregated(self._measure, value)}
        if stage is self._counted:
            totals[_JOINED] = exp.Sum(this=sql.column(_JOINED))
        keys = [name for name in columns if name not in totals]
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
        """Select any message's rows, of which a configuration may have several.

        `keys` names the variables' columns, and `value` the measure's. `tables` holds the results
        of the stages, by name.
        """
        columns = {
            name: sql.column(self._names.variable(variable)) for name, variable in keys.items()
        }
        measure = within(self._measure, message.node.tables)
        columns[value] = sql.column(self._names.measure(measure))
        query = sql.select(columns, sql.table(message.name))
        return self._with_messages(query, needed([message], known=self._stored), tables)

    def source_of(self, target: Target) -> tuple[Stage, Target]:
        """Return the stage with the smallest joint that holds a target, and that joint."""
        holding = [
            (stage, joint)
            for stage in self.stages
            for joint in stage.joints
            if set(target) <= set(joint)
        ]
        return min(holding, key=lambda source: source[0].message.joined.groups(source[1]))

    def marginal(
        self, keys: Mapping[str, Term], value: str, tables: Mapping[str, exp.Table]
    ) -> exp.Select:
        """Select the marginal for one target from `tables`, the results of all stages.

        `keys` has the target's variables by the names of their columns. `value` names the measure.
        """
        stage, joint = self.source_of(tuple(keys.values()))
        where = [sql.equal(sql.column(_JOINT), stage.joints.index(joint))]
        rows = sql.select(
            [], tables[stage.name].copy(), where=where if len(stage.joints) > 1 else []
        )
        columns = {
            name: sql.column(self._names.variable(variable)) for name, variable in keys.items()
        }
        if len(keys) == len(joint):
            return sql.project(rows, columns | {value: self._value_column()})
        return marginalization(
            rows, columns, {value: aggregated(self._measure, self._value_column())}
        )

    def _value_column(self) -> Expr:
        """Return the column of the measure over the whole join."""
        return sql.column(self._names.measure(self._measure))

    def _grouping_sets(self, stage: Stage) -> exp.Select:
        """Select a stage's joints from its message. With several, a column tells them apart."""
        rows = sql.select([], sql.table(stage.message.name))
        sets = [self._names.variables(joint) for joint in stage.joints]
        keys = sql.columns(name for names in sets for name in names)
        totals = {self._value_column().name: aggregated(self._measure, self._value_column())}
        if stage is self._counted:
            is_grouped = any(message.is_grouped for message in needed([stage.message]))
            count = exp.Sum(this=sql.column(self._names.measure(COUNT)))
            totals[_JOINED] = count if is_grouped else sql.count()  # COUNT(*) is quicker.
        if len(sets) == 1:
            return marginalization(rows, keys, totals)

        def is_grouped_by(names: Iterable[str]) -> Expr:
            return sql.all_of(sql.equal(sql.call("GROUPING", sql.column(n)), 0) for n in names)

        # No joint lies within another, so a row is of the joint whose variables it all has.
        number = sql.case((is_grouped_by(names), index) for index, names in enumerate(sets))
        tuples = [exp.Tuple(expressions=list(map(sql.column, names))) for names in sets]
        rows.set("group", exp.Group(expressions=[exp.GroupingSets(expressions=tuples)]))
        return sql.project(rows, keys | totals | {_JOINT: number})

    def _with_messages(
        self, query: exp.Query, inline: Iterable[JoinMessage], tables: Mapping[str, exp.Table]
    ) -> exp.Query:
        """Give a query the `inline` messages as CTEs, and let it read stored ones from `tables`.

        The query is changed in place, and returned.
        """
        query = sql.with_tables(query, {one.name: self.definition(one) for one in inline})
        if tables:
            for table in [table for table in query.find_all(exp.Table) if table.name in tables]:
                table.set("this", tables[table.name].this.copy())
        return query


def may_be_huge(message: JoinMessage) -> bool:
    """Whether so many rows might meet in this message that they should be counted first."""
    if message.pairs is None:
        return False
    left, right = (operand.joined.rows for operand in message.operands)
    return left * right > SETTINGS.most_uncounted_pairs


def _messages_to_store(
    messages: Sequence[JoinMessage], marginals: Iterable[JoinMessage], *, keep_all: bool
) -> set[JoinMessage]:
    """Return the grouped messages that several statements read, or whose pairs are counted.

    With `keep_all`, return all that are grouped.
    """
    counted = {
        operand for message in messages if may_be_huge(message) for operand in message.operands
    }
    readers, stored = Counter(marginals), set()
    for message in reversed(messages):
        if message.is_grouped and (keep_all or readers[message] > 1 or message in counted):
            stored.add(message)
        for operand in message.operands:
            readers[operand] += 1 if message in stored else readers[message]
    return stored


def _siblings(targets: Sequence[Target], scans: Scans, sizes: Sizes) -> list[list[Target]]:
    """Divide the targets into groups that each lie in one star, taking the largest group first.

    A target that spans several stars is a group by itself.
    """
    # Any table of its class can supply a key.
    suppliers = {key: tables_of(keys) for keys in scans.classes for key in keys}

    def lies_in(target: Target, star: Tables) -> bool:
        return all(suppliers.get(variable, variable.tables) & star for variable in target)

    stars = _stars(scans, sizes)
    remaining, groups = list(targets), []
    while remaining:
        candidates = ([target for target in remaining if lies_in(target, star)] for star in stars)
        group = max(candidates, key=len, default=[]) or remaining[:1]
        while len(group) > 1 and len(set().union(*group)) > MOST_GROUPED_VARIABLES:
            group.pop()
        groups.append(group)
        remaining = [target for target in remaining if target not in group]
    return groups


def _stars(scans: Scans, sizes: Sizes) -> list[Tables]:
    """Return the stars that lie in no other, from the smallest centre to the largest."""
    links = {table: scans.links(table) for table in sizes.rows}
    estimates = {table: sizes.estimate(table, scans.keys[table]) for table in sizes.rows}

    def star_of(centre: Table) -> Tables:
        star = [centre]
        for member in star:
            for table in links[member]:
                key = {term for other in star for term in links[table].get(other, ())}
                if table not in star and estimates[table].is_nearly_unique(key):
                    star.append(table)
        return frozenset(star)

    stars: list[Tables] = []
    for centre in sorted(sizes.rows, key=lambda table: -sizes.rows[table]):
        if not any(centre in star for star in stars):
            stars.append(star_of(centre))
    return stars[::-1]


def shared_joints(
    targets: Sequence[tuple[_Variable, ...]], rows: Estimate
) -> list[tuple[_Variable, ...]]:
    """Pack the targets into grouping sets over these rows. No set lies within another.

    Each set costs a hash for every row, so small targets share one, and are summed from it later.
    """
    joints: list[tuple[_Variable, ...]] = []
    for target in sorted(targets, key=lambda target: (-rows.groups(target), -len(target))):
        if any(set(target) <= set(joint) for joint in joints):
            continue
        for index, joint in enumerate(joints):
            union = tuple(dict.fromkeys((*joint, *target)))
            if rows.groups(union) <= SETTINGS.most_shared_joint_rows:
                joints[index] = union
                break
        else:
            joints.append(target)
    by_set = {frozenset(joint): joint for joint in joints}
    return [joint for key, joint in by_set.items() if not any(key < other for other in by_set)]

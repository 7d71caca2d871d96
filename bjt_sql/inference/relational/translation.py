"""A question about a network as a join for the relational core, and the core's plan as steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE, Arithmetic
from bjt_sql.catalog.open_variables import OpenVariable
from bjt_sql.engines.base import Engine
from bjt_sql.inference.columnar.statements import Statements
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.model import types
from bjt_sql.planner.construction import JoinTree, Node, make_binary, numbered
from bjt_sql.planner.problem import EMPTY, Domain
from bjt_sql.planner.search import PlannedTree
from bjt_sql.planner.steps import Schedule, Step, needed
from bjt_sql.relational import terms
from bjt_sql.relational.context import Context
from bjt_sql.relational.fusion import Fusion, Stage
from bjt_sql.relational.join_trees import Leaf
from bjt_sql.relational.joins import Join
from bjt_sql.relational.measures import Factor, Measure
from bjt_sql.relational.messages import JoinMessage
from bjt_sql.relational.scans import Scans
from bjt_sql.relational.siblings import Target
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import Table, Term


@dataclass(frozen=True)
class FusedPlan(PlannedTree):
    """The core's plan. Its tree and schedule describe the messages that `fusion` computes."""

    fusion: Fusion
    tables: Sequence[Table]
    """One for each valuation of the problem."""
    cells: Mapping[int, Term]
    """The cell that stands for each variable in a target."""
    numbers: Mapping[Term, int]
    """The variable of every cell."""
    steps: Mapping[JoinMessage, Step]
    joints: Mapping[Target, Step]

    def steps_of(self, stage: Stage) -> list[Step]:
        """Return the steps that one statement computes."""
        messages = map(self.steps.__getitem__, self.fusion.computed_by(stage))
        joints = (self.joints[joint] for joint in stage.joints if joint in self.joints)
        return list(dict.fromkeys([*messages, *joints]))


def fused_plan(engine: Engine, statements: Statements, *, keep_all: bool = False) -> FusedPlan:
    """Count the tables' keys, and plan."""
    conditioned = statements.conditioned
    problem, domains = conditioned.problem, [one.domain for one in conditioned.problem.valuations]
    queries = input_queries(statements)
    read = (table.name for query in queries for table in query.find_all(exp.Table))
    context = Context(engine, " ".join(read))
    tables = [_table(context, statements, at, query) for at, query in enumerate(queries)]

    holders: dict[int, list[Term]] = {}
    for table, domain in zip(tables, domains, strict=True):
        for variable in sorted(domain):
            cell = terms.column(table, statements.columns[variable])
            holders.setdefault(variable, []).append(cell)
    numbers = {cell: variable for variable, own in holders.items() for cell in own}
    cells = {variable: own[0] for variable, own in holders.items()}
    equal = [terms.binary(exp.EQ, own[0], cell) for own in holders.values() for cell in own[1:]]
    join = Join(tuple(tables), conditions=tuple(equal))
    scans = Scans(context, join)

    arithmetic = statements.arithmetic
    fusion = Fusion(
        context,
        join,
        scans,
        _sizes(context, scans, conditioned, tables, numbers),
        _measure(conditioned, arithmetic, tables),
        types.DOUBLE if arithmetic.digits is None else types.exact(0),
        [tuple(cells[v] for v in sorted(target)) for target in dict.fromkeys(problem.targets)],
        start=[cells[variable] for variable in conditioned.start or ()],
        keep_all=keep_all,
    )
    return _Describer(conditioned, fusion, tables, cells, numbers).plan()


def input_queries(statements: Statements) -> list[exp.Select]:
    """Select each valuation's rows that fit the evidence."""
    inputs, shapes = statements.conditioned.inputs, statements.conditioned.problem.valuations
    narrow = sum(not one.statistics.has_only_ones for one in inputs) == 1
    return [
        statements.cells(one, shape.domain, narrow=narrow)
        for one, shape in zip(inputs, shapes, strict=True)
    ]


def _table(context: Context, statements: Statements, at: int, query: exp.Select) -> Table:
    conditioned = statements.conditioned
    one = conditioned.inputs[at]
    kinds = {
        statements.columns[conditioned.numbers[name]]: conditioned.variables[name].type
        for name in one.variables
        if name in conditioned.numbers
    }
    alias = context.new_name(f"{one.name} rows")
    columns = kinds | {VALUE: one.statistics.value_type}
    return Table(sql.aliased(query, alias), one.name, alias, columns, is_stored=True)


def _measure(conditioned: Conditioned, arithmetic: Arithmetic, tables: Sequence[Table]) -> Measure:
    """The product of the valuations. In a sum, a table whose rows all count 1 needs no factor."""
    factors, is_sum = [], conditioned.algebra.is_sum_product
    for table, one in zip(tables, conditioned.inputs, strict=True):
        if not (is_sum and one.statistics.has_only_ones):
            kind = one.statistics.value_type if is_sum else None
            value = terms.column(table, VALUE)
            factors.append(
                Factor(value, value.tables, "SUM" if is_sum else VALUE, kind, arithmetic)
            )
    return frozenset(factors)


def _sizes(
    context: Context,
    scans: Scans,
    conditioned: Conditioned,
    tables: Sequence[Table],
    numbers: Mapping[Term, int],
) -> Sizes:
    sizes = Sizes(context, scans)
    for table, one in zip(tables, conditioned.inputs, strict=True):
        rows, share = one.statistics.rows, 1.0
        distinct = {one.name: rows} if isinstance(one, Finding) else one.statistics.distinct
        for name in conditioned.query.observed.keys() & distinct.keys():
            share /= distinct[name]
        own = (cell for cell in numbers if table in cell.tables)
        sizes.assume(table, rows, share, {c: distinct[conditioned.names[numbers[c]]] for c in own})
    sizes.count_keys()
    return sizes


def dimension_labels(conditioned: Conditioned, planned: FusedPlan) -> dict[Term, list[str]]:
    """Return the labels of the dimensions' columns of text, where a sample seems to hold all."""
    facts, found = max(one.statistics.rows for one in conditioned.inputs), {}
    for number, cell in planned.cells.items():
        variable = conditioned.variables[conditioned.names[number]]
        table, *others = (one for one in conditioned.inputs if variable.name in one.variables)
        if variable.type == types.TEXT and not others and table.statistics.rows < facts:
            labels = variable.known if isinstance(variable, OpenVariable) else variable.states
            if table.statistics.distinct[variable.name] <= len(labels) + 1:  # One is for NULL.
                found[cell] = sorted(labels)
    return found


class _Describer:
    """Makes a step for each message, and a join tree for each set of sibling marginals."""

    def __init__(
        self,
        conditioned: Conditioned,
        fusion: Fusion,
        tables: Sequence[Table],
        cells: Mapping[int, Term],
        numbers: Mapping[Term, int],
    ) -> None:
        self._problem, self._fusion = conditioned.problem, fusion
        self._tables, self._cells, self._numbers = tables, cells, numbers
        self._inputs: dict[Table, Step] = {}
        self._steps: dict[JoinMessage, Step] = {}
        self._joints: dict[Target, Step] = {}
        self._nodes: dict[Step, Node] = {}

    def plan(self) -> FusedPlan:
        problem, fusion = self._problem, self._fusion
        for message in fusion.messages:
            self._steps[message] = self._step(message)
        last = dict.fromkeys(stage.message for stage in fusion.stages if stage.joints)
        roots = [self._node(self._steps[message]) for message in last]
        root = roots[0] if len(roots) == 1 else Node(EMPTY, children=roots)
        *marginals, total = map(self._marginal, [*problem.targets, EMPTY])
        tree: JoinTree = make_binary(problem, numbered(root, []))
        steps = needed([*marginals, total])
        for step in steps:
            step.node = self._nodes[step].id if step in self._nodes else step.operands[0].node
        deleted = [v for step in steps if step.operands for v in sorted(step.scope - step.domain)]
        inputs = [step for step in steps if not step.operands]
        schedule = Schedule(inputs, [step for step in steps if step.operands], marginals, total)
        sequence = list(dict.fromkeys([*deleted, *sorted(self._cells)]))
        parts = fusion, self._tables, self._cells, self._numbers, self._steps, self._joints
        return FusedPlan(problem, sequence, tree, schedule, *parts)

    def _domain(self, cells: Sequence[Term]) -> Domain:
        return frozenset(self._numbers[cell] for cell in cells)

    def _step(self, message: JoinMessage) -> Step:
        domain, joined = self._domain(message.variables), message.joined.rows
        if isinstance(leaf := message.branch, Leaf):
            at = self._tables.index(leaf.table)
            whole = Step(self._problem.valuations[at].domain, joined, at)
            return _summed(
                self._inputs.setdefault(leaf.table, whole), domain, message.estimate.rows
            )
        a, b = (self._steps[operand] for operand in message.operands)
        return Step(domain, message.estimate.rows, None, (a, b), a.domain | b.domain, joined)

    def _node(self, step: Step) -> Node:
        """A message that several trees share is drawn in each."""
        if len(step.operands) == 1:
            return self._node(step.operands[0])
        children = list(map(self._node, step.operands))
        node = Node(step.scope or step.domain, step.valuation, children)
        self._nodes.setdefault(step, node)
        return node

    def _marginal(self, domain: Domain) -> Step:
        target = tuple(self._cells[variable] for variable in sorted(domain))
        stage, joint = self._fusion.source_of(target)
        rows = stage.message.joined
        if joint not in self._joints:
            last = self._steps[stage.message]
            self._joints[joint] = _summed(last, self._domain(joint), rows.groups(joint))
        return _summed(self._joints[joint], domain, rows.groups(target))


def _summed(operand: Step, domain: Domain, rows: float) -> Step:
    """Return the step that marginalizes an operand, or the operand if nothing is summed out."""
    if domain == operand.domain:
        return operand
    return Step(domain, rows, None, (operand,), operand.domain, operand.rows)

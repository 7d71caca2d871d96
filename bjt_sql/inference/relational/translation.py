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
from bjt_sql.relational.fusion import Fusion, Stage, Target
from bjt_sql.relational.join_trees import Leaf
from bjt_sql.relational.joins import Join
from bjt_sql.relational.measures import Factor, Measure
from bjt_sql.relational.messages import JoinMessage
from bjt_sql.relational.scans import Scans
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import Table, Term


@dataclass(frozen=True)
class FusedPlan(PlannedTree):
    """The core's plan. Its tree and schedule describe the messages that `fusion` computes."""

    fusion: Fusion
    tables: Sequence[Table]
    """The core's table for each valuation of the problem."""
    target_terms: Mapping[int, Term]
    """The column that stands for each variable in a target, by the variable's number."""
    numbers: Mapping[Term, int]
    """The number of the variable that each column holds."""
    steps: Mapping[JoinMessage, Step]
    """The step that describes each of the core's messages."""
    joints: Mapping[Target, Step]
    """The step that describes each joint marginal from which targets are summed."""

    def steps_of(self, stage: Stage) -> list[Step]:
        """Return the steps that one statement computes."""
        messages = map(self.steps.__getitem__, self.fusion.computed_by(stage))
        joints = (self.joints[joint] for joint in stage.joints if joint in self.joints)
        return list(dict.fromkeys([*messages, *joints]))


def fused_plan(
    engine: Engine,
    statements: Statements,
    *,
    keep_all: bool = False,
    counts: bool = False,
    trusts_samples: bool = False,
) -> FusedPlan:
    """Describe a question to the relational core, and return the core's plan.

    It runs the queries that count the tables' keys. With `keep_all`, every message can be read
    afterwards. With `counts`, the join's rows are counted as they are summed. With
    `trusts_samples`, the keys are guessed from the tables' samples instead.
    """
    conditioned = statements.conditioned
    problem = conditioned.problem
    queries = input_queries(statements)
    table_names = (table.name for query in queries for table in query.find_all(exp.Table))
    context = Context(engine, " ".join(table_names))
    tables = [_core_table(context, statements, index, query) for index, query in enumerate(queries)]

    columns_of: dict[int, list[Term]] = {}
    for table, shape in zip(tables, problem.valuations, strict=True):
        for variable in sorted(shape.domain):
            column = terms.column(table, statements.columns[variable])
            columns_of.setdefault(variable, []).append(column)
    numbers = {column: variable for variable, same in columns_of.items() for column in same}
    target_terms = {variable: same[0] for variable, same in columns_of.items()}
    equal = [
        terms.binary(exp.EQ, first, other) for first, *rest in columns_of.values() for other in rest
    ]
    join = Join(tuple(tables), conditions=tuple(equal))
    scans = Scans(context, join)

    arithmetic = statements.arithmetic
    targets = [tuple(target_terms[v] for v in sorted(t)) for t in dict.fromkeys(problem.targets)]
    sizes = _table_sizes(context, scans, conditioned, tables, numbers)
    if trusts_samples:
        sizes.guess_keys()
    else:
        sizes.count_keys()
    fusion = Fusion(
        context,
        join,
        scans,
        sizes,
        _product_measure(conditioned, arithmetic, tables),
        types.DOUBLE if arithmetic.digits is None else types.exact(0),
        targets,
        start=[target_terms[variable] for variable in conditioned.start or ()],
        keep_all=keep_all,
        counts=counts,
    )
    return _StepBuilder(conditioned, fusion, tables, target_terms, numbers).plan()


def input_queries(statements: Statements) -> list[exp.Select]:
    """Select each valuation's rows that fit the evidence."""
    inputs, shapes = statements.conditioned.inputs, statements.conditioned.problem.valuations
    narrow = sum(not valuation.statistics.has_only_ones for valuation in inputs) == 1
    return [
        statements.input_rows(valuation, shape.domain, narrow=narrow)
        for valuation, shape in zip(inputs, shapes, strict=True)
    ]


def _core_table(context: Context, statements: Statements, index: int, query: exp.Select) -> Table:
    """Return the core's table for the valuation at this index, whose rows `query` selects."""
    conditioned = statements.conditioned
    valuation = conditioned.inputs[index]
    sql_types = {
        statements.columns[conditioned.numbers[name]]: conditioned.variables[name].type
        for name in valuation.variables
        if name in conditioned.numbers
    }
    alias = context.new_name(f"{valuation.name} rows")
    columns = sql_types | {VALUE: valuation.statistics.value_type}
    return Table(sql.aliased(query, alias), valuation.name, alias, columns, is_stored=True)


def _product_measure(
    conditioned: Conditioned, arithmetic: Arithmetic, tables: Sequence[Table]
) -> Measure:
    """Return the product of the valuations' values, as a measure.

    In a sum, a table whose rows all count 1 needs no factor.
    """
    factors, is_sum = [], conditioned.algebra.is_sum_product
    for table, valuation in zip(tables, conditioned.inputs, strict=True):
        if not (is_sum and valuation.statistics.has_only_ones):
            sql_type = valuation.statistics.value_type if is_sum else None
            value = terms.column(table, VALUE)
            factors.append(
                Factor(value, value.tables, "SUM" if is_sum else VALUE, sql_type, arithmetic)
            )
    return frozenset(factors)


def _table_sizes(
    context: Context,
    scans: Scans,
    conditioned: Conditioned,
    tables: Sequence[Table],
    numbers: Mapping[Term, int],
) -> Sizes:
    """Return the tables' sizes, taken from their statistics and the evidence."""
    sizes = Sizes(context, scans)
    for table, valuation in zip(tables, conditioned.inputs, strict=True):
        rows, share = valuation.statistics.rows, 1.0
        distinct = valuation.statistics.distinct
        if isinstance(valuation, Finding):
            distinct = {valuation.name: rows}
        for name in conditioned.query.observed.keys() & distinct.keys():
            share /= distinct[name]
        for name in conditioned.query.filters.keys() & distinct.keys():
            share *= conditioned.query.filters[name].share(distinct[name])
        names = {term: conditioned.names[numbers[term]] for term in numbers if table in term.tables}
        sizes.assume(table, rows, share, {term: distinct[name] for term, name in names.items()})
    return sizes


def dimension_labels(conditioned: Conditioned, planned: FusedPlan) -> dict[Term, list[str]]:
    """Return the labels of the dimensions' columns of text, where a sample seems to hold all."""
    fact_rows = max(t.statistics.rows for t in conditioned.inputs)
    labels_of = {}
    for number, term in planned.target_terms.items():
        variable = conditioned.variable(number)
        table, *others = (t for t in conditioned.inputs if variable.name in t.variables)
        if variable.type == types.TEXT and not others and table.statistics.rows < fact_rows:
            labels = variable.known if isinstance(variable, OpenVariable) else variable.states
            if table.statistics.distinct[variable.name] <= len(labels) + 1:  # One is for NULL.
                labels_of[term] = sorted(labels)
    return labels_of


class _StepBuilder:
    """Describes the core's plan as steps, with a join tree for each set of sibling marginals."""

    def __init__(
        self,
        conditioned: Conditioned,
        fusion: Fusion,
        tables: Sequence[Table],
        target_terms: Mapping[int, Term],
        numbers: Mapping[Term, int],
    ) -> None:
        self._problem, self._fusion = conditioned.problem, fusion
        self._tables, self._target_terms, self._numbers = tables, target_terms, numbers
        self._inputs: dict[Table, Step] = {}
        self._steps: dict[JoinMessage, Step] = {}
        self._joints: dict[Target, Step] = {}
        self._nodes: dict[Step, Node] = {}

    def plan(self) -> FusedPlan:
        """Return the core's plan with its join tree, its schedule and its deletion sequence."""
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
        sequence = list(dict.fromkeys([*deleted, *sorted(self._target_terms)]))
        parts = fusion, self._tables, self._target_terms, self._numbers, self._steps, self._joints
        return FusedPlan(problem, sequence, tree, schedule, *parts)

    def _domain(self, columns: Sequence[Term]) -> Domain:
        """Return the variables that these columns hold."""
        return frozenset(self._numbers[column] for column in columns)

    def _step(self, message: JoinMessage) -> Step:
        """Return the step for one of the core's messages, whose operands have theirs already."""
        domain, joined = self._domain(message.variables), message.joined.rows
        if isinstance(leaf := message.node, Leaf):
            index = self._tables.index(leaf.table)
            whole = Step(self._problem.valuations[index].domain, joined, index)
            whole = self._inputs.setdefault(leaf.table, whole)
            return _marginalizing_step(whole, domain, message.estimate.rows)
        a, b = (self._steps[operand] for operand in message.operands)
        return Step(domain, message.estimate.rows, None, (a, b), a.domain | b.domain, joined)

    def _node(self, step: Step) -> Node:
        """Return the subtree of the join tree that computes a step.

        A message that several trees share is drawn in each.
        """
        if len(step.operands) == 1:
            return self._node(step.operands[0])
        children = list(map(self._node, step.operands))
        node = Node(step.scope or step.domain, step.valuation, children)
        self._nodes.setdefault(step, node)
        return node

    def _marginal(self, domain: Domain) -> Step:
        """Return the step that sums a target's marginal from the joint that holds it."""
        target = tuple(self._target_terms[variable] for variable in sorted(domain))
        stage, joint = self._fusion.source_of(target)
        rows = stage.message.joined
        if joint not in self._joints:
            last = self._steps[stage.message]
            self._joints[joint] = _marginalizing_step(last, self._domain(joint), rows.groups(joint))
        return _marginalizing_step(self._joints[joint], domain, rows.groups(target))


def _marginalizing_step(operand: Step, domain: Domain, rows: float) -> Step:
    """Return the step that marginalizes an operand, or the operand if nothing is summed out."""
    if domain == operand.domain:
        return operand
    return Step(domain, rows, None, (operand,), operand.domain, operand.rows)

"""`--explain`: one statement that can be run or pasted, under comments that say how it works."""

from collections.abc import Iterator

from bjt_sql.display.text import printable
from bjt_sql.display.trees import domain, draw_tree
from bjt_sql.relational.join_trees import Leaf
from bjt_sql.relational.messages import JoinMessage
from bjt_sql.relational.terms import CannotRewrite
from bjt_sql.rewrite.choosing.answering import UserQuery
from bjt_sql.rewrite.parsing.parameters import with_literals

_JOINS = {None: "outer join", True: "semi join", False: "anti join"}


def explanation(query: UserQuery) -> str:
    try:
        decisions = query.rewrite_for_explain()
    except CannotRewrite as reason:
        return _commented([f"Runs unchanged: {reason}."], with_literals(query.engine, query.text))
    notes = [
        f"The join repeats the rows that {aggregate} reads. With --once, each would count once."
        for aggregate in decisions.repeated_aggregates
    ]
    if not decisions.has_found_all_repeats:
        notes.append("A join may repeat the rows of an aggregate that could not be checked.")
    if not decisions.rewritings:
        return _commented(
            [f"Runs unchanged: {decisions.why_unchanged()}.", *notes],
            with_literals(query.engine, query.text),
        )
    marginals = (cases for one in decisions.rewritings for cases in one.marginals.values())
    roots = dict.fromkeys(message for cases in marginals for _, message in cases)
    lines = [
        f"Rewritten as messages in {'this join tree' if len(roots) == 1 else 'these join trees'}:"
    ]
    lines += [line for root in roots for line in _drawn(root)]
    lines += [f"Another SELECT of it runs unchanged: {why}." for why in decisions.obstacles()]
    if not decisions.options.count_once and (seconds := query.time_limit()):
        lines.append(
            f"The SQL as written is tried first, and this runs if it takes over {seconds:.2g} s."
        )
    statement = decisions.statement
    return _commented([*lines, *notes], statement.render(statement.tree, pretty=True))


def _commented(lines: list[str], statement: str) -> str:
    return "".join(f"-- {printable(line)}\n" for line in lines) + statement + "\n"


def _drawn(root: JoinMessage) -> Iterator[str]:
    messages, edges = [root], []
    for number, message in enumerate(messages):
        edges += [(number, len(messages) + at) for at in range(len(message.operands))]
        messages += message.operands

    def label(number: int) -> str:
        message, notes = messages[number], []
        if isinstance(branch := message.branch, Leaf):
            notes.append(branch.table.name)
        else:
            notes += [_JOINS[branch.must_match]] * branch.is_outer
            notes += ["running sums"] * bool(message.comparisons)
        return f"{domain(map(str, message.variables))}  {', '.join(notes)}".rstrip()

    return draw_tree(len(messages), edges, label)

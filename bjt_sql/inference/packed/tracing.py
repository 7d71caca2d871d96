"""`Propagation.trace_back`, with a statement for each batch rather than for each step."""

from collections.abc import Sequence

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import Arithmetic
from bjt_sql.algebra.combination import OPERANDS, Combination
from bjt_sql.engines.base import arrow_table
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.packed.batching import Batcher
from bjt_sql.inference.packed.compiler import IDENTITY, MESSAGE, PackedCompiler
from bjt_sql.inference.packed.run import Run
from bjt_sql.inference.packed.scaling import holding, unshifted_product
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr, unquoted

_STEP, _CHOSEN, _READER, _DUE = map(unquoted, ["step", "chosen", "reader", "due"])
_STEPS = unquoted("steps")


def trace(engine: DuckDB, run: Run) -> dict[int, int]:
    """The code of each maximized variable. Every message of the run must still be stored.

    The statements of the run are taken in reverse. Each step is given the states of its domain,
    and picks the best row of its combination that agrees with them.
    """
    steps, layout = run.schedule.steps, run.layout
    rows = {step: message.rows for step, message in run.messages.items()}
    statements = [work.steps for work in Batcher(run.conditioned.problem, steps, rows)]
    codes: dict[int, int] = {}
    for batch in reversed(statements):
        if any(step.maximizes and step.scope != step.domain for step in batch):
            for step, key in _choose(engine, run, batch, codes):
                for v in step.scope - step.domain:
                    codes[v] = (key & layout.fields[v]) >> layout.offsets[v]
    return codes


def _choose(
    engine: DuckDB, run: Run, batch: Sequence[Step], codes: dict[int, int]
) -> list[tuple[Step, int]]:
    layout, packed = run.layout, PackedCompiler(run.layout, _arithmetic(run, batch))
    readers = {operand: index for index, step in enumerate(batch) for operand in step.operands}
    described = []
    for index, step in enumerate(batch):
        a, *b = sorted(step.operands, key=lambda operand: -operand.rows)
        given = 0 if step in readers else sum(codes[v] << layout.offsets[v] for v in step.domain)
        masks = (layout.mask(d) for d in (step.domain, a.domain, b[0].domain if b else ()))
        numbers = run.messages[a].number, run.messages[b[0]].number if b else IDENTITY
        words = (word for mask in (given, *masks) for word in layout.split(mask))
        described.append((index, readers.get(step, -1), *numbers, *words))
    names = [_STEP, _READER, *OPERANDS]
    for prefix in "given", "kept", "mask_a", "mask_b":
        names += packed.per_word(prefix)
    operands = {run.messages[operand]: 0 for step in batch for operand in step.operands}
    size = max(operand.rows for operand in operands)
    with (
        engine.working_on(size),
        engine.register(arrow_table(described, dict.fromkeys(names, pa.int64()))) as registered,
        packed.gathered(engine, operands) as pool,
    ):
        query = _tracing(packed, registered, pool, recursive=len(batch) > 1)
        return [(batch[index], layout.join(words)) for index, *words in engine.run(query)]


def _arithmetic(run: Run, batch: Sequence[Step]) -> Arithmetic:
    """One that holds the operands and the best of their products. The others may underflow."""
    held = []
    for step in batch:
        operands = [run.messages[operand].magnitudes for operand in step.operands]
        held += [*operands, unshifted_product(run.messages[step].magnitudes, operands)]
    return holding(run.conditioned.algebra, held)


def _tracing(
    packed: PackedCompiler, steps: exp.Table, pool: exp.Select, *, recursive: bool
) -> exp.Query:
    keys, given, kept = packed.layout.columns, packed.per_word("given"), packed.per_word("kept")
    described = [_STEP, *OPERANDS, *kept, *packed.per_word("mask_a"), *packed.per_word("mask_b")]
    named: dict[str, exp.Query] = {_STEPS: sql.star(steps)}
    first = sql.select(
        [*described, *given], sql.table(_STEPS), where=[sql.less(sql.column(_READER), 0)]
    )
    if not recursive:
        return sql.with_tables(_best_rows(packed, first, pool), named, materialized=True)
    named[unquoted("pool")], pool = pool, sql.star(sql.table(unquoted("pool")))
    handed = {
        g: sql.bit_and(sql.column(k, _CHOSEN), sql.column(m))
        for g, k, m in zip(given, keys, kept, strict=True)
    }
    following = sql.select(
        sql.columns(described, _STEPS) | handed,
        sql.table(_STEPS),
        sql.join(sql.table(_CHOSEN), [sql.equal(sql.column(_READER), sql.column(_STEP, _CHOSEN))]),
    )
    parts = [exp.Subquery(this=_best_rows(packed, due, pool)) for due in (first, following)]
    named[_CHOSEN] = sql.union_all(parts)
    result = sql.star(sql.table(_CHOSEN))
    return sql.with_tables(result, named, recursive=True, materialized=True)


def _best_rows(packed: PackedCompiler, due: exp.Query, pool: exp.Query) -> exp.Select:
    """For each step that is due, the key of its best row. A tie goes to the lowest key."""
    keys, given, kept = packed.layout.columns, packed.per_word("given"), packed.per_word("kept")

    def side(operand: str) -> Expr:
        masks = packed.per_word(f"mask_{operand}")
        columns = sql.columns([_STEP], _DUE) | sql.columns(packed.columns, "stored")
        agree = []
        for word, key in enumerate(keys):
            both = sql.bit_and(*(sql.column(packed.per_word(f"mask_{o}")[word]) for o in OPERANDS))
            columns[unquoted(f"match{word}")] = sql.bit_and(sql.column(key), both)
            fixed = sql.bit_and(sql.column(key), sql.column(kept[word]))
            agree.append(
                sql.equal(fixed, sql.bit_and(sql.column(given[word]), sql.column(masks[word])))
            )
        on = sql.equal(sql.column(MESSAGE), sql.column(operand, _DUE))
        joined = sql.join(sql.table(_DUE), [on])
        return sql.aliased(
            sql.select(columns, sql.aliased(pool.copy(), "stored"), joined, where=agree), operand
        )

    a, b = OPERANDS
    on = sql.matching([_STEP, *packed.per_word("match")], a, b)
    whole = {key: sql.bit_or(sql.column(key, a), sql.column(key, b)) for key in keys}
    arithmetic = packed.arithmetic.maximizing()
    rows = sql.select([], side(a), sql.join(side(b), on))
    joined = Combination(rows, {_STEP: sql.column(_STEP, a), **whole}, OPERANDS)
    combined = arithmetic.finish(joined, group=False)
    order = [*arithmetic.best_first(), *map(sql.column, keys)]
    rank = sql.over(exp.RowNumber(), [_STEP], order)
    query = sql.select([_STEP, *keys], combined)
    query.set("qualify", exp.Qualify(this=sql.equal(rank, 1)))
    sql.with_tables(query, {_DUE: due}, materialized=True)
    return query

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
from bjt_sql.inference.packed.scaling import plainest_arithmetic, unshifted_product
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr, unquoted

_STEP, _CHOSEN, _READER, _DUE = map(unquoted, ["step", "chosen", "reader", "due"])
_STEPS, _POOL = unquoted("steps"), unquoted("pool")


def trace(engine: DuckDB, run: Run) -> dict[int, int]:
    """Return the code of each maximized variable in a best configuration.

    Every message of the run must still be stored. Its steps are batched, and the batches are taken
    in reverse. Each step is given the states of its domain, and picks the best row of its
    combination that agrees with them.
    """
    steps, layout = run.schedule.steps, run.layout
    rows = {step: message.rows for step, message in run.messages.items()}
    statements = [work.steps for work in Batcher(run.conditioned.problem, steps, rows)]
    codes: dict[int, int] = {}
    for batch in reversed(statements):
        if any(step.maximizes and step.scope != step.domain for step in batch):
            for step, key in _best_keys(engine, run, batch, codes):
                for v in step.scope - step.domain:
                    codes[v] = (key & layout.fields[v]) >> layout.offsets[v]
    return codes


def _best_keys(
    engine: DuckDB, run: Run, batch: Sequence[Step], codes: dict[int, int]
) -> list[tuple[Step, int]]:
    """Return each step of the batch with the key of the best row of its combination.

    A step's row must agree with the one chosen by the step that reads it. If no step of the batch
    reads it, the row must agree with `codes`, the codes chosen so far.
    """
    layout = run.layout
    compiler = PackedCompiler(layout, _arithmetic_for(run, batch))
    readers = {operand: index for index, step in enumerate(batch) for operand in step.operands}
    step_rows = []
    for index, step in enumerate(batch):
        a, *rest = sorted(step.operands, key=lambda operand: -operand.rows)
        given = 0 if step in readers else sum(codes[v] << layout.offsets[v] for v in step.domain)
        masks = map(layout.mask, (step.domain, a.domain, rest[0].domain if rest else ()))
        numbers = run.messages[a].number, run.messages[rest[0]].number if rest else IDENTITY
        words = (word for mask in (given, *masks) for word in layout.split(mask))
        step_rows.append((index, readers.get(step, -1), *numbers, *words))
    names = [_STEP, _READER, *OPERANDS]
    for prefix in "given", "kept", "mask_a", "mask_b":
        names += layout.per_word(prefix)
    operands = {run.messages[operand]: 0 for step in batch for operand in step.operands}
    size = max(operand.rows for operand in operands)
    with (
        engine.threads_for(size),
        engine.register(arrow_table(step_rows, dict.fromkeys(names, pa.int64()))) as registered,
        compiler.read_many(engine, operands) as pool,
    ):
        query = _trace_query(compiler, registered, pool, recursive=len(batch) > 1)
        return [(batch[index], layout.join(words)) for index, *words in engine.run(query)]


def _arithmetic_for(run: Run, batch: Sequence[Step]) -> Arithmetic:
    """Return an arithmetic that holds the batch's operands and the best of their products.

    The other products may underflow.
    """
    magnitudes = []
    for step in batch:
        operands = [run.messages[operand].magnitudes for operand in step.operands]
        magnitudes += [*operands, unshifted_product(run.messages[step].magnitudes, operands)]
    return plainest_arithmetic(run.conditioned.algebra, magnitudes)


def _trace_query(
    compiler: PackedCompiler, steps: exp.Table, pool: exp.Select, *, recursive: bool
) -> exp.Query:
    """Return the query for each step's index and best key.

    `steps` describes the steps, and `pool` has their operands' rows. The query starts from the
    steps that have no reader in the batch. With `recursive`, each chosen key is then handed down to
    the steps that made its operands.
    """
    layout = compiler.layout
    keys, given, kept = layout.columns, layout.per_word("given"), layout.per_word("kept")
    step_columns = [_STEP, *OPERANDS, *kept, *layout.per_word("mask_a"), *layout.per_word("mask_b")]
    ctes: dict[str, exp.Query] = {_STEPS: sql.star(steps)}
    first = sql.select(
        [*step_columns, *given], sql.table(_STEPS), where=[sql.less(sql.column(_READER), 0)]
    )
    if not recursive:
        return sql.with_tables(_best_rows(compiler, first, pool), ctes, materialized=True)
    ctes[_POOL] = pool
    pool = sql.star(sql.table(_POOL))
    handed_down = {
        name: sql.bit_and(sql.column(key, _CHOSEN), sql.column(mask))
        for name, key, mask in zip(given, keys, kept, strict=True)
    }
    following = sql.select(
        sql.columns(step_columns, _STEPS) | handed_down,
        sql.table(_STEPS),
        sql.join(sql.table(_CHOSEN), [sql.equal(sql.column(_READER), sql.column(_STEP, _CHOSEN))]),
    )
    parts = [exp.Subquery(this=_best_rows(compiler, due, pool)) for due in (first, following)]
    ctes[_CHOSEN] = sql.union_all(parts)
    result = sql.star(sql.table(_CHOSEN))
    return sql.with_tables(result, ctes, recursive=True, materialized=True)


def _best_rows(compiler: PackedCompiler, due: exp.Query, pool: exp.Query) -> exp.Select:
    """Return a query for the index and best key of each `due` step. A tie goes to the lowest key.

    `pool` has the operands' rows. Only those that agree with a step's given key are combined.
    """
    layout = compiler.layout
    keys, given, kept = layout.columns, layout.per_word("given"), layout.per_word("kept")
    masks_a, masks_b = layout.per_word("mask_a"), layout.per_word("mask_b")

    def side(operand: str) -> Expr:
        """Return the rows of each due step's operand "a" or "b" that agree with its given key."""
        masks = layout.per_word(f"mask_{operand}")
        columns = sql.columns([_STEP], _DUE) | sql.columns(compiler.columns, "stored")
        agree = []
        for word, key in enumerate(keys):
            both = sql.bit_and(sql.column(masks_a[word]), sql.column(masks_b[word]))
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
    on = sql.matching([_STEP, *layout.per_word("match")], a, b)
    whole = {key: sql.bit_or(sql.column(key, a), sql.column(key, b)) for key in keys}
    arithmetic = compiler.arithmetic.maximizing()
    rows = sql.select([], side(a), sql.join(side(b), on))
    joined = Combination(rows, {_STEP: sql.column(_STEP, a), **whole}, OPERANDS)
    combined = arithmetic.finish(joined, group=False)
    order = [*arithmetic.best_first(), *map(sql.column, keys)]
    rank = sql.over(exp.RowNumber(), [_STEP], order)
    query = sql.select([_STEP, *keys], combined)
    query.set("qualify", exp.Qualify(this=sql.equal(rank, 1)))
    sql.with_tables(query, {_DUE: due}, materialized=True)
    return query

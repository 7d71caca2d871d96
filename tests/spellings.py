"""Random states and spellings of them, for holding the rules in Python and in SQL equal."""

import unicodedata

import pyarrow as pa

from bjt_sql import sql
from bjt_sql.catalog.coded import ColumnStates
from bjt_sql.catalog.labels import observed_variable
from bjt_sql.engines.base import TempTables
from bjt_sql.model import states_sql
from bjt_sql.model.states import NOT_OBSERVED, spelling_key
from bjt_sql.model.variables import Variable

NUMBERS = ["0", "1", "1.0", "01", "10", "9", "-2", "2.5", "2.50", "1e2", "+3", ".5", "1000"]
NUMBERS += ["9" * 20, "1" + "0" * 20]
WORDS = ["yes", "Yes", "no", "none", "NA", "True", "é", "Élevé", "Straße", "µg", "ΟΔΟΣ", "Да"]
WORDS += ["İzmir", "fit", "m²", "a b", "1,000", "inf", "2024-01-31", "2024-01-31 09:30:00", "ガス"]
POOLS = {
    "VARCHAR": NUMBERS + WORDS,
    "BIGINT": ["0", "1", "9", "10", "-2", "1000", "1234567890123456789", "1234567890123456790"],
    "DOUBLE": ["0.5", "1", "2.5", "inf", "100"],
    "BOOLEAN": ["false", "true"],
}
MORE_TEXTS = [
    ["<-2", "-2 - 0.5", "0.5 - 1", "(1, 2.5]", "9", "[10, 100)", "100+"],
    ["(0, 1]", "(1.0, 9.0]", "(9,1000]"],
    ["2024-02-29 09:30:00+00", "2024-02-29 10:30:00+01:00", "2024-03-01T00:00:00.5-0530"],
    ["2023-02-29 09:30:00+00", "1 day", "26:00:00", "0 days 05:30:00", "05:30", "1 days 02:00:00"],
]
RESPELLINGS = [
    str,
    str.upper,
    str.lower,
    " {}\t".format,
    "{}\xa0".format,
    "{}.0".format,
    "{},0".format,
    "{},000".format,
    "0{}".format,
    "{}.00000000000000000001".format,
    "{}0e-1".format,
    "{} 00:00:00".format,
    lambda text: text.replace(" ", "T"),
    lambda text: text.replace("fi", "ﬁ"),
    lambda text: text[:1],
    lambda text: unicodedata.normalize("NFD", text),
    lambda text: unicodedata.normalize("NFKC", text),
    lambda text: "".join(chr(ord(c) + 0xFEE0) if "!" <= c <= "~" else c for c in text),
]


def assert_matched_alike(engine, rng, count):
    pools = [*POOLS.items(), *(("VARCHAR", pool) for pool in MORE_TEXTS)]
    texts = [rng.choice(RESPELLINGS)(s) for _, pool in pools for s in pool for _ in range(6)]
    texts += [text for pool in MORE_TEXTS for text in pool]
    numbers = [0.0, 1.0, 2.5, 0.5, 100.0, -2.0, 7.0, float("inf"), 1234567890123456789.0]
    cells = {
        "VARCHAR": texts,
        "DOUBLE": rng.choices(numbers, k=len(texts)),
        "BIGINT": rng.choices([0, 1, 3, 9, 100, 1000], k=len(texts)),
        "BOOLEAN": rng.choices([True, False], k=len(texts)),
    }
    names = {kind: f"c{index}" for index, kind in enumerate(cells)}
    table = pa.table({"n": range(len(texts)), **{names[kind]: cells[kind] for kind in cells}})
    with TempTables.on(engine) as temp_tables:
        source = temp_tables.upload(table).reference()
        usual = rng.choices([*POOLS.items(), *[("VARCHAR", POOLS["VARCHAR"])] * 2], k=count)
        for kind, pool in [*usual, *pools[len(POOLS) :]]:
            states = rng.sample(pool, min(len(pool), rng.randint(2, 12)))
            variable = Variable("X", tuple(states), type=kind)
            codes = [states_sql.code_of(sql.column(names[k]), k, variable) for k in cells]
            rows = engine.run(sql.select(codes, source.copy(), order=["n"]))
            for values, found in zip(zip(*cells.values(), strict=True), rows, strict=True):
                assert list(found) == [_code(variable, v) for v in values], (states, values)


def _code(variable, value):
    if (label := variable.matcher.match(value)) is not None:
        return variable.positions[label]
    blanks = set(NOT_OBSERVED) - set(map(spelling_key, variable.states))
    return states_sql.BLANK if spelling_key(str(value)) in blanks else states_sql.UNKNOWN


def assert_sorted_alike(engine, rng, count):
    for index in range(count):
        labels = rng.sample(NUMBERS, 8) + rng.sample(WORDS, index % 2 * 3)
        variable = observed_variable("X", [ColumnStates("VARCHAR", labels, False, set(), {})])
        columns = ["x", states_sql.spells_number(sql.column("x"))]
        source = sql.aliased(sql.values([label] for label in labels), "listed", ["x"])
        order = states_sql.sort_keys(sql.column("x"), variable)
        found, is_number = zip(*engine.run(sql.select(columns, source, order=order)), strict=True)
        assert found == variable.states
        assert list(is_number) == [label in NUMBERS for label in found]

"""Where links form a cycle, `bjt init` keeps those that do no harm, and names each detour."""

from itertools import pairwise

import duckdb
import pytest

from tests.discovery.test_init import links, marginal


def table(name, rows, *columns, **parents):
    """Return SQL for a table with a key, a kind, an amount, and random keys below `parents`."""
    keys = [f"CAST(hash('{name}{p}' || i) % {n} AS INT) AS {p}_id" for p, n in parents.items()]
    own = f"i AS id, 'k' || i % 3 AS {name}_kind, i + 0.5 AS {name}_amount"
    cells = ", ".join([own, *keys, *columns])
    return f"CREATE TABLE {name} AS SELECT {cells} FROM range({rows}) t(i);"


def check_way(file, manifest, *way):
    """Check the first table's amount by the last one's kind against the plain join along `way`."""
    joins = [f"LEFT JOIN {b} ON {a}.{b}_id = {b}.id" for a, b in pairwise(way)]
    kind, amount = f"{way[-1]}_kind", f"{way[0]}_amount"
    with duckdb.connect(file, read_only=True) as connection:
        plain = f"SELECT {kind}, sum({amount}) FROM {way[0]} {' '.join(joins)} GROUP BY 1"
        expected = dict(connection.execute(plain).fetchall())
    assert marginal(manifest, kind, amount) == expected


SIZES = {"customer": 40, "product": 30, "store": 20}


@pytest.mark.parametrize(
    "facts",
    [
        {"sale": "customer product", "refund": "customer product"},
        dict.fromkeys(["sale", "refund"], "customer product store"),
        dict.fromkeys(["sale", "refund", "quote"], "customer product"),
        dict.fromkeys(["sale", "refund", "quote"], "customer product store"),
        {
            "refund": "customer product",
            "stock": "product store",
            "visit": "customer store",
            "sale": "customer product store",
        },
    ],
)
def test_each_fact_reaches_each_dimension_by_its_own_key(init, database, facts):
    script = [table(name, rows) for name, rows in SIZES.items()]
    for index, (name, parents) in enumerate(facts.items()):
        script.append(table(name, 400 - 50 * index, **{p: SIZES[p] for p in parents.split()}))
    file = database("".join(script))
    report, path, _ = init(file)
    assert "not used" not in report and "Shared keys:" in report
    for name, parents in facts.items():
        for parent in parents.split():
            check_way(file, path, name, parent)


def test_what_follows_from_shared_keys_is_reported(init, database):
    facts = [table(name, 200, customer=40, product=30) for name in ("sale", "refund")]
    file = database("".join([table("customer", 40), table("product", 30), *facts]))
    report, path, _ = init(file)
    assert links(report, "Shared keys") == {
        "refund, sale share customer_id, product_id": "a way from one of customer, product to "
        "another takes only the pairs that both have"
    }
    with duckdb.connect(file, read_only=True) as connection:
        plain = connection.execute("""SELECT product_kind, count(DISTINCT customer_id)
            FROM sale JOIN refund USING (customer_id, product_id)
            JOIN product ON product_id = product.id GROUP BY 1""").fetchall()
    found = marginal(path, "product_kind", "customer")
    assert {kind: n for kind, n in found.items() if kind} == dict(plain)


def test_a_link_that_other_tables_pass_through_is_not_cut(init, database):
    script = [table("customer", 40), table("product", 30), table("purchase", 100, customer=40)]
    script += [table("item", 300, purchase=100, product=30)]
    file = database("".join([*script, table("click", 900, customer=40, product=30)]))
    report, path, _ = init(file)
    assert list(links(report, "Links not used")) == ["click.customer_id -> customer.id"]
    assert "variables of customer do not group click, or what links to it, by customer_id" in report
    check_way(file, path, "item", "purchase", "customer")
    check_way(file, path, "item", "product")


def test_a_true_cycle_is_cut_and_its_detour_named(init, database):
    file = database(
        "".join(table(name, rows) for name, rows in SIZES.items())
        + table("sale", 400, customer=40, product=30)
        + table("stock", 300, product=30, store=20)
        + table("visit", 200, customer=40, store=20)
    )
    report, path, _ = init(file)
    why = "it would close a cycle, so visit reaches store only through sale, stock"
    assert links(report, "Links not used") == {
        "visit.store_id -> store.id": f"many to one, 0 orphans; {why}"
    }
    assert why in path.read_text() and "Shared keys" not in report


def test_no_link_is_widened_and_no_columns_are_merged(init, database):
    file = database(
        table("author", 20)
        + table("post", 100, author=20, editing_author=20)
        + table("remark", 300, post=100, author=20)
    )
    report, path, _ = init(file)
    assert {k: v.split(", so ")[1] for k, v in links(report, "Links not used").items()} == {
        "remark.author_id -> author.id": "remark reaches author only through post",
        "post.editing_author_id -> author.id": "post reaches author only by author_id",
    }
    check_way(file, path, "remark", "post")
    check_way(file, path, "remark", "post", "author")


@pytest.mark.parametrize("column", ["visit_id", "first_visit_id"])
def test_a_full_link_is_preferred_to_a_sparse_one(init, database, column):
    file = database(
        table("customer", 20)
        + table("visit", 500, customer=20)
        + table("sale", 100, f"CASE WHEN i % 10 = 0 THEN i END AS {column}", customer=20)
    )
    report, path, _ = init(file)
    assert list(links(report, "Links not used")) == [f"sale.{column} -> visit.id"]
    check_way(file, path, "sale", "customer")
    check_way(file, path, "visit", "customer")


@pytest.mark.parametrize("every", [1, 4])
def test_a_cycle_is_cut_at_a_shared_lookup_however_large(init, database, every):
    supplier = f"CASE WHEN i % {every} = 0 THEN i % 30 END AS supplier_id"
    file = database(
        table("address", 900)
        + table("customer", 200, address=900)
        + table("supplier", 30, address=900)
        + table("sale", 100, supplier, customer=200)
    )
    report, path, _ = init(file)
    assert list(links(report, "Links not used")) == ["supplier.address_id -> address.id"]
    check_way(file, path, "sale", "supplier")
    check_way(file, path, "sale", "customer", "address")


def test_declared_keys_in_the_shape_of_sakila(init, database):
    schema = {
        "address": (63, {}),
        "store": (2, {"address": 63}),
        "staff": (2, {"address": 63, "store": 2}),
        "customer": (59, {"address": 63, "store": 2}),
        "inventory": (450, {"store": 2}),
        "rental": (1600, {"inventory": 450, "customer": 59, "staff": 2}),
        "payment": (1605, {"rental": 1600, "customer": 59, "staff": 2}),
    }
    script = ""
    for name, (rows, parents) in schema.items():
        keys = "".join(f", {parent}_id INT REFERENCES {parent}" for parent in parents)
        script += f"""{table(name, rows, **parents).replace(f"TABLE {name}", "TABLE draft")}
            CREATE TABLE {name} (id INT PRIMARY KEY, {name}_kind TEXT, {name}_amount DOUBLE{keys});
            INSERT INTO {name} FROM draft; DROP TABLE draft;"""
    file = database(script)
    _, path, _ = init(file)
    check_way(file, path, "payment", "rental", "staff")
    check_way(file, path, "rental", "inventory", "store")
    check_way(file, path, "rental", "customer", "address")

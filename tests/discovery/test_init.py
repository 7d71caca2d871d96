"""`bjt init` finds the links that were planted, and its manifests give the answers of plain SQL."""

import random
import re
import tomllib
import warnings

import duckdb
import pytest

import bjt_sql as bjt


def links(report, title="Links"):
    """Map each link under a title of the report to what is said of it."""
    section = re.search(rf"^{title}:\n((?:  .*\n)*)", report, re.M)
    return dict(re.findall(r"^  (.*?): (.*)", section[1], re.M)) if section else {}


def marginal(manifest, variable, measure):
    with bjt.open(manifest) as net:
        rows = net.marginals().to_arrow(variable).to_pylist()
    return {row[variable]: row[measure] for row in rows if row[measure]}


def uncommented(path):
    """Restore the tables and measures that a manifest has as comments, and return its contents."""
    path.write_text(re.sub(r"(?m)^# (?=\[|\S+ = )", "", path.read_text()))
    return tomllib.loads(path.read_text())


@pytest.mark.parametrize(
    ("parent", "key", "column"),
    [
        ("customers", "id", "customer_id"),
        ("customers", "id", "customer"),
        ("Customers", "ID", "CustomerID"),
        ("customer", "id", "customerid"),
        ("users", "id", "owneruserid"),
        ("users", "Id", "OwnerUserId"),
        ("categories", "id", "category_id"),
        ("addresses", "id", "billing_address_id"),
        ("people", "id", "person_id"),
        ("order_items", "id", "OrderItemId"),
        ("dim_product", "product_key", "product_key"),
        ("dim_product", "id", "product_id"),
        ("clients", "cust_no", "CUST_NO"),
        ("kunden", "kunde", "kunde"),
    ],
)
def test_a_convention_links(init, write, tmp_path, parent, key, column):
    write(f"d/{parent}.csv", f"{key},colour\n1,red\n2,blue\n3,red\n")
    write("d/sales.csv", f"id,{column},amount_paid\n1,1,1.5\n2,1,2\n3,2,4\n4,9,8\n5,,16\n")
    report, path, manifest = init(tmp_path / "d")
    assert links(report) == {f"sales.{column} -> {parent}.{key}": "many to one, 1 orphan, 1 NULL"}
    assert set(manifest["measures"]) - {parent, f"{parent}_count"} == {"sales", "amount_paid"}
    assert marginal(path, "colour", "amount_paid") == {"red": 3.5, "blue": 4, None: 24}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("id,quantity", "id,quantity"),
        ("id,status_id", "id,status_id"),
        ("id,stores", "id,size"),
        ("code,rating", "code,rating"),
    ],
)
def test_numbers_that_merely_overlap_do_not_link(init, write, tmp_path, first, second):
    write("d/owners.csv", f"{first}\n1,1\n2,1\n3,2\n")
    write("d/stores.csv", f"{second}\n1,1\n2,2\n3,2\n")
    report, path, manifest = init(tmp_path / "d")
    assert not links(report) and "Not linked" in report and "keys" not in manifest
    uncommented(path)
    with bjt.open(path) as net, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "nothing links")
        totals = net.marginals().totals
    assert totals["owners"] == totals["stores"] == 3


def test_values_can_refute_a_name(init, write, tmp_path):
    write("d/users.csv", "id,city\n1,Rome\n2,Oslo\n")
    write("d/logins.csv", "id,user_id,city\n1,1,Rome\n2,70,Rome\n3,80,Oslo\n4,90,Oslo\n")
    report, path, _ = init(tmp_path / "d")
    assert not links(report)
    assert list(links(report, "Links not used")) == ["logins.user_id -> users.id"]
    assert "#   logins.user_id -> users.id" in path.read_text()
    assert uncommented(path)["valuations"]["users"]["variables"] == {"users_city": "city"}


def test_kinds(init, write, tmp_path):
    write("d/orders.csv", "id,customer_id\n1,7\n2,7\n3,8\n")
    write("d/invoices.csv", "id,order_id\n1,3\n2,1\n")
    write("d/visits.csv", "customer_id,channel\n7,ad\n7,ad\n8,mail\n")
    report, path, _ = init(tmp_path / "d")
    assert links(report) == {
        "invoices.order_id -> orders.id": "one to one, 0 orphans",
        "orders.customer_id -> visits.customer_id": "many to many, 0 orphans",
    }
    assert marginal(path, "channel", "orders") == {"ad": 2, "mail": 1}


def test_a_name_that_all_tables_share_is_linked_once(init, write, tmp_path):
    for name in "abcd":
        write(f"d/{name}.csv", "id,tenant_id\n1,1\n2,1\n3,2\n")
    report, _, manifest = init(tmp_path / "d")
    assert len(links(report)) == 3 and "not used" not in report
    assert manifest["keys"] == ["tenant_id"]


def test_prefixes_a_composite_key_and_two_roles(init, database):
    rng = random.Random(0)
    sales = [(rng.randrange(30), rng.randrange(4), rng.randrange(5), i) for i in range(200)]
    file = database(f"""
        CREATE TABLE nation AS SELECT i AS n_nationkey, 'N' || i AS n_name FROM range(3) t(i);
        CREATE TABLE customer AS SELECT i AS c_custkey, i % 3 AS c_nationkey FROM range(30) t(i);
        CREATE TABLE supplier AS SELECT i AS s_suppkey, i % 2 AS s_nationkey FROM range(5) t(i);
        CREATE TABLE partsupp AS SELECT i AS ps_partkey, j AS ps_suppkey, i + j > 3 AS ps_dear
            FROM range(4) t(i), range(5) u(j);
        CREATE TABLE sale AS FROM (VALUES {str(sales)[1:-1]})
            t(l_custkey, l_partkey, l_suppkey, l_price)""")
    report, path, _ = init(file)
    assert set(links(report)) == {
        "sale.(l_partkey, l_suppkey) -> partsupp.(ps_partkey, ps_suppkey)",
        "sale.l_custkey -> customer.c_custkey",
        "sale.l_suppkey -> supplier.s_suppkey",
        "partsupp.ps_suppkey -> supplier.s_suppkey",
        "customer.c_nationkey -> nation.n_nationkey",
    }
    assert list(links(report, "Links not used")) == ["supplier.s_nationkey -> nation.n_nationkey"]
    assert marginal(path, "n_name", "l_price") == {
        f"N{n}": sum(price for customer, *_, price in sales if customer % 3 == n) for n in range(3)
    }


@pytest.mark.parametrize("more", ["", ", 1 AS extra"])
def test_yearly_exports_are_not_parent_and_child(init, database, more):
    rows = "i AS order_id, (i + {}) % 3 AS customer_id, i + 0.5 AS amount, 1 AS shop_no"
    report, path, _ = init(
        database(f"""
        CREATE TABLE customers AS SELECT i AS id, i > 0 AS paying FROM range(3) t(i);
        CREATE TABLE orders_2023 AS SELECT {rows.format(0)} FROM range(6) t(i);
        CREATE TABLE orders_2024 AS SELECT {rows.format(1)}{more} FROM range(6) t(i)""")
    )
    assert set(links(report)) == {f"orders_{y}.customer_id -> customers.id" for y in (2023, 2024)}
    assert "not used" not in report
    assert marginal(path, "paying", "orders_2023_amount") == {False: 4, True: 14}
    assert marginal(path, "paying", "orders_2024_amount") == {False: 8, True: 10}


def test_tables_with_the_same_columns_share_no_composite_key(init, write, tmp_path):
    for name in "north", "south":
        write(f"d/{name}.csv", "batch_no,item_no,price\n1,1,2.5\n1,2,3\n2,1,4\n")
    assert not links(init(tmp_path / "d")[0])


@pytest.mark.parametrize("scope", ["tenant_id", "tenant"])
@pytest.mark.parametrize("key", ["id", "customer_id"])
def test_a_key_that_is_unique_only_within_a_tenant(init, write, tmp_path, scope, key):
    write("d/customers.csv", f"{scope},{key},plan\n1,1,free\n1,2,paid\n2,1,paid\n2,2,free\n")
    write("d/orders.csv", f"{scope},customer_id,price\n1,1,1.5\n1,1,2\n2,1,4\n1,2,8\n")
    report, path, _ = init(tmp_path / "d")
    assert links(report) == {
        f"orders.({scope}, customer_id) -> customers.({scope}, {key})": "many to one, 0 orphans"
    }
    assert marginal(path, "plan", "price") == {"free": 3.5, "paid": 12}


def test_a_repeated_row_does_not_mix_tenants(init, write, tmp_path):
    customers = "1,1,free\n1,2,paid\n2,1,paid\n2,2,free\n1,1,free\n"
    write("d/customers.csv", f"tenant_id,id,plan\n{customers}")
    write("d/orders.csv", "tenant_id,customer_id,price\n1,1,1.5\n1,1,2\n2,1,4\n1,2,8\n")
    assert marginal(init(tmp_path / "d")[1], "plan", "price") == {"free": 3.5, "paid": 12}


@pytest.mark.parametrize(("first", "second", "twice"), [(200, 3, 1), (8, 8, 2), (50, 50, 30)])
def test_no_share_of_repeated_rows_mixes_tenants(init, database, first, second, twice):
    rows = f"""SELECT 1 AS tenant_id, i AS id, 'big' AS plan FROM range({first}) t(i)
        UNION ALL SELECT 2, i, 'small' FROM range({second}) t(i)"""
    report, path, _ = init(
        database(f"""
        CREATE TABLE orders AS SELECT tenant_id, id AS customer_id FROM ({rows}), range(2);
        CREATE TABLE customers AS {rows}; INSERT INTO customers FROM customers LIMIT {twice}""")
    )
    assert marginal(path, "plan", "orders") == {"big": 2 * first, "small": 2 * second}
    assert "customers repeats tenant_id, id, so a row of orders counts" in report


def test_a_second_scope_joins_the_link_though_few_rows_need_it(init, database):
    _, path, _ = init(
        database("""
        CREATE TABLE customers AS
            SELECT i % 2 AS tenant_id, 1 AS branch_id, i // 2 AS id, 'old' AS plan
            FROM range(100) t(i) UNION ALL SELECT 0, 2, 0, 'new';
        CREATE TABLE orders AS
            SELECT tenant_id, branch_id, id AS customer_id FROM customers, range(2);
        INSERT INTO customers FROM customers LIMIT 1""")
    )
    assert marginal(path, "plan", "orders") == {"old": 200, "new": 2}


def test_orphans_do_not_stop_a_tenant_from_joining_the_link(init, database):
    _, path, _ = init(
        database("""
        CREATE TABLE customers AS
            SELECT i % 2 AS tenant_id, i // 2 AS id, 'p' || i % 2 AS plan FROM range(20) t(i);
        CREATE TABLE orders AS
            SELECT i % 2 AS tenant_id, i // 2 AS customer_id FROM range(30) t(i), range(2)""")
    )
    assert marginal(path, "plan", "orders") == {"p0": 20, "p1": 20, None: 20}


def test_rows_that_a_wider_link_orphans_are_reported(init, database):
    report = init(
        database("""
        CREATE TABLE customers AS SELECT i AS id, i % 2 AS store_id FROM range(20) t(i);
        CREATE TABLE orders AS SELECT id AS customer_id, store_id FROM customers, range(2);
        INSERT INTO customers VALUES (0, 1); INSERT INTO orders VALUES (3, 0)""")
    )[0]
    assert "orders has 1 row with a match in customers by customer_id alone" in report


def test_a_partition_joins_the_link_where_keys_overlap(init, write, tmp_path):
    for market, plans, price in ("eu", "1,free\n2,paid", 1.5), ("us", "1,paid\n2,free", 4.5):
        write(f"d/customers/market={market}/a.csv", f"customer_id,plan\n{plans}\n")
        write(f"d/orders/market={market}/a.csv", f"customer_id,price\n1,{price}\n1,{price}\n")
    report, path, _ = init(tmp_path / "d")
    assert marginal(path, "plan", "price") == {"free": 3, "paid": 9}
    assert "Take care" not in report


def test_a_stray_repeat_does_not_widen_a_link_by_a_plain_column(init, database):
    report = init(
        database("""
        CREATE TABLE customers AS SELECT i AS id, 'Bern' AS city FROM range(40) t(i);
        CREATE TABLE orders AS SELECT id AS customer_id, city FROM customers, range(2);
        INSERT INTO customers VALUES (0, 'Chur')""")
    )[0]
    assert list(links(report)) == ["orders.customer_id -> customers.id"]


@pytest.mark.parametrize("parts", [("2023", "2024"), ("eu", "us")])
def test_an_export_links_to_its_own_year_or_region(init, write, tmp_path, parts):
    write(f"d/orders_{parts[0]}.csv", "order_id,mode\n1,air\n2,sea\n")
    write(f"d/orders_{parts[1]}.csv", "order_id,mode\n1,sea\n2,air\n3,air\n")
    for part in parts:
        write(f"d/items_{part}.csv", "order_id,price\n1,1.5\n1,2\n2,4\n")
    report = init(tmp_path / "d")[0]
    assert list(links(report)) == [f"items_{p}.order_id -> orders_{p}.order_id" for p in parts]
    assert "orders_{}, orders_{} look like parts of one table".format(*parts) in report


def test_a_subfolder_is_a_table_in_parts_or_is_reported(init, write, tmp_path):
    write("d/customers.csv", "customer_id,region\n1,east\n2,west\n")
    for year in 2023, 2024:
        write(f"d/orders/orders_{year}.csv", "customer_id,amount\n1,10.5\n2,20.5\n")
    write("d/mixed/cars.csv", "colour\nred\n")
    write("d/mixed/pets.csv", "species\ncat\n")
    report, path, _ = init(tmp_path / "d")
    assert marginal(path, "region", "amount") == {"east": 21, "west": 41}
    assert re.search(r"Left out:\n.*mixed", report)


def test_no_subfolder_is_hidden_or_read_in_silence(init, write, tmp_path):
    write("d/orders.csv", "id,amount\n1,10.5\n")
    for name in "2022.csv", "backup/2022.csv":
        write(f"d/orders/{name}", "id,amount\n2,20.5\n")
    report, path, _ = init(tmp_path / "d")
    assert "includes any files in its subfolders 'backup'" in report
    assert len(uncommented(path)["valuations"]) == 2


def test_a_later_export_with_a_further_column_is_no_parent(init, write, tmp_path):
    write("d/orders_2023.csv", "order_id,price\n1,1.5\n2,2\n")
    write("d/orders_2024.csv", "order_id,price,channel\n1,2.5,web\n2,4,shop\n")
    assert not links(init(tmp_path / "d")[0])


def test_rates_and_averages_are_not_summed(init, write, tmp_path):
    write("d/t.csv", "Discount %,avg_basket,rating,net\n1.5,2.5,3.5,4.5\n2.5,1.5,1.5,1.5\n")
    assert set(init(tmp_path / "d")[2]["measures"]) == {"t", "net"}


def test_a_history_is_many_to_many(init, write, tmp_path):
    write("d/customers.csv", "customer_id,since\n1,2023-01-01\n1,2024-01-01\n2,2023-01-01\n")
    write("d/orders.csv", "id,customer_id\n1,1\n2,1\n3,2\n")
    assert links(init(tmp_path / "d")[0]) == {
        "orders.customer_id -> customers.customer_id": "many to many, 0 orphans"
    }


def test_what_columns_become(init, write, tmp_path):
    rows = [
        f"{i},{2020 + i % 2},{1 + i % 3},{i * 1.5},{10000 + i},{13 + i % 9}/0{1 + i % 2}/2024,"
        f"note {i},{'ab'[i % 2]},same,{i / 7}"
        for i in range(100)
    ]
    header = "row,made,quantity,price,zip,sold,note,sales,constant,latitude"
    write("d/sales.csv", "\n".join([header, *rows]))
    _, path, manifest = init(tmp_path / "d")
    assert list(manifest["valuations"]["sales"]["variables"]) == "made quantity sold sales".split()
    assert list(manifest["measures"]) == ["sales_count", "quantity_sum", "price"]
    months = marginal(path, "sold", "sales_count")
    assert {str(month): n for month, n in months.items()} == {"2024-01-01": 50, "2024-02-01": 50}


def test_amounts_are_summed_and_other_numbers_are_listed(init, database):
    amounts = ["rent", "total_cents", "revenue_last_year", "SalesYearToDate", "price_per_day"]
    others = ["built", "Extension", "ssn", "line", "last_year", "rank_last_year", "zip_code"]
    others.append("valid_to_date")
    cells = ", ".join(f"1950 + i AS {name}" for name in [*amounts, *others, "owner_id"])
    _, path, manifest = init(
        database(f"""CREATE TABLE flats AS
            SELECT i AS id, i > 0 AS let, {cells}, i / 2 AS fees_this_month FROM range(100) t(i)""")
    )
    assert list(manifest["measures"]) == ["flats", *amounts, "fees_this_month"]
    assert f"neither variable nor measure: {', '.join(others)}\n" in path.read_text()
    assert marginal(path, "let", "rent") == {False: 1950, True: sum(range(1951, 2050))}


def test_keys_that_pandas_wrote_as_fractions(init, write, tmp_path):
    write("d/users.csv", "id,plan\n1,free\n2,paid\n")
    write("d/posts.csv", "id,user_id\n1,1.0\n2,\n3,2.0\n4,2.0\n")
    assert marginal(init(tmp_path / "d")[1], "plan", "posts") == {"free": 1, "paid": 2, None: 1}


def test_text_options_are_kept(init, write, tmp_path):
    write("d/sales.csv", "town;price\nKöln;1,250\nBonn;2,500\n".encode("cp1252"))
    _, path, _ = init(tmp_path / "d", "--encoding", "cp1252", "--decimal", ",")
    assert marginal(path, "town", "price") == {"Köln": 1.25, "Bonn": 2.5}


@pytest.mark.parametrize(
    "name",
    ['a"b', "it's", "a.b", "a b", "a\nb = 1", "order", "end", "größe", "a\\b", "#", "1", "*"],
)
def test_odd_names(init, database, name):
    odd, day, amount = ('"{}"'.format((name + s).replace('"', '""')) for s in ("", " on", " due"))
    file = database(f"""
        CREATE SCHEMA {odd};
        CREATE TABLE {odd}.{odd} ({odd} INT PRIMARY KEY, {day} DATE, {amount} DOUBLE);
        CREATE TABLE {odd}.other (x INT REFERENCES {odd}.{odd}, {odd} TEXT);
        INSERT INTO {odd}.{odd} VALUES (1, '2024-01-31', 2), (2, '2024-02-01', 3);
        INSERT INTO {odd}.other VALUES (1, 'p'), (1, 'p'), (2, 'q')""")
    report, path, _ = init(file)
    assert report.count("\n") == 2
    assert marginal(path, f"other_{name}", f"{name} due") == {"p": 2, "q": 3}


def test_a_bad_table_spoils_nothing(init, write, tmp_path):
    write("d/good.csv", "colour\nred\nred\nblue\n")
    write("d/bare.csv", "id\n1\n2\n")
    write("d/none.csv", "id,colour,price\n")
    write("d/torn.parquet", b"PAR1")
    write("d/twice.csv", "a,a\n1,2\n")
    write("d/README.txt", "These are tables.\n")
    report, path, manifest = init(tmp_path / "d")
    assert list(manifest["valuations"]) == ["good"]
    assert re.search(r"Left out:\n.*torn.parquet.*\n.*twice.csv.*\n$", report)
    assert marginal(path, "colour", "good") == {"red": 2, "blue": 1}
    assert list(uncommented(path)["valuations"]) == ["bare", "good", "none"]


def test_tables_apart_are_comments(init, database):
    report, path, manifest = init(
        database("""
        CREATE TABLE users AS SELECT i AS id, i > 0 AS paying FROM range(3) t(i);
        CREATE TABLE posts AS SELECT i % 3 AS user_id FROM range(6) t(i);
        CREATE TABLE cars AS SELECT 1 AS id; CREATE TABLE trips AS SELECT 1 AS car_id;
        CREATE TABLE "x\ny\u2028" AS SELECT i > 0 AS "wet\r" FROM range(2) t(i)""")
    )
    assert "commented out:\n  cars, trips\n" in report
    assert list(manifest["measures"]) == ["posts", "users"] and manifest["keys"] == ["user_id"]
    assert '# trips = "count(trips.*)"' in path.read_text()
    assert marginal(path, "paying", "posts") == {False: 2, True: 4}


def test_unrelated_tables_give_a_manifest_that_works_quietly(init, cli, write, tmp_path):
    write("d/cars.csv", "colour\nred\nblue\n")
    write("d/pets.csv", "species\ncat\ncat\ndog\n")
    report, path, _ = init(tmp_path / "d")
    assert "commented out:\n  cars\n" in report
    outcome = cli("marginals", path)
    assert outcome.status == 0 and not outcome.err
    assert marginal(path, "species", "pets") == {"cat": 2, "dog": 1}


@pytest.mark.parametrize(("parent", "child"), [("DATE", "TIMESTAMP"), ("TIMESTAMP", "DATE")])
def test_a_date_links_to_a_timestamp(init, database, parent, child):
    report, path, _ = init(
        database(f"""
        CREATE TABLE calendar AS SELECT (DATE '2024-01-01' + i::INT)::{parent} AS date,
            i > 1 AS holiday FROM range(3) t(i);
        CREATE TABLE sales AS SELECT date::{child} AS date FROM calendar, range(2)""")
    )
    assert links(report) == {"sales.date -> calendar.date": "many to one, 0 orphans"}
    assert marginal(path, "holiday", "sales") == {False: 4, True: 2}


def test_leading_zeros_get_a_hint(init, write, tmp_path):
    write("d/users.csv", "id,plan\n001,free\n002,paid\n")
    write("d/posts.csv", "id,user_id\n1,1\n2,1\n3,2\n")
    unused = links(init(tmp_path / "d")[0], "Links not used")
    assert "001 is not 1" in unused["posts.user_id -> users.id"]


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "parquet"])
def test_one_file(init, tmp_path, ending):
    file = tmp_path / f"pets.{ending}"
    duckdb.execute(
        f"COPY (FROM (VALUES ('cat', 1.5), ('cat', 2), ('dog', 4)) t(a, kg)) TO '{file}'"
    )
    _, path, manifest = init(file)
    assert list(manifest["valuations"]) == ["pets"]
    assert marginal(path, "a", "kg") == {"cat": 3.5, "dog": 4}


def test_a_measure_gives_way_to_a_variable_named_after_its_table(init, database):
    _, path, manifest = init(
        database("""
        CREATE TABLE orders AS SELECT i AS id, 1 + i % 2 AS amount FROM range(8) t(i);
        CREATE TABLE refunds AS SELECT i AS order_id, i % 2 AS amount FROM range(8) t(i)""")
    )
    assert (
        list(manifest["measures"]) == "orders orders_amount_sum refunds refunds_amount_sum".split()
    )
    assert marginal(path, "orders_amount", "orders_amount_sum") == {1: 4, 2: 8}


def test_views_and_nested_columns_are_passed_over(init, database):
    file = database("""CREATE TABLE t AS SELECT [i] AS list, {'a': i} AS struct, i > 0 AS big,
        CAST('xy'[i % 2 + 1] AS ENUM('x', 'y', '[')) AS letter FROM range(3) t(i);
        CREATE VIEW v AS FROM t""")
    report, path, manifest = init(file)
    assert "v: is a view" in report
    assert list(manifest["valuations"]["t"]["variables"]) == ["big", "letter"]
    assert marginal(path, "letter", "t") == {"x": 2, "y": 1}


def test_where_the_manifest_goes(cli, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("d/t.csv", "colour\nred\nblue\n")
    printed = cli("init", "d")
    assert "one table" in printed.err
    write("printed.toml", printed.out)
    write("deep/er/file", "")
    (tmp_path / "link").symlink_to("deep/er")
    for path in "d/network.toml", "link/n.toml":
        assert cli("init", "d", "-o", path).status == 0
    for source in "printed.toml", "d", "link/n.toml":
        assert marginal(source, "colour", "t") == {"red": 1, "blue": 1}


def test_refusals(cli, write, database, n, tmp_path):
    table, edited = write("d/t.csv", "a\nx\n"), write("edited.toml", "# mine")
    n.save(tmp_path / "store.duckdb")
    for words, message in [
        ((table.parent, "-o", edited), "exists already"),
        ((table.parent, "-o", table), "exists already"),
        ((table.parent, "-o", tmp_path / "n.csv"), "end its name with .toml"),
        ((database("SELECT 1"), "-o", tmp_path / "n.toml"), "has no tables"),
        ((tmp_path / "store.duckdb",), "is a store"),
        ((tmp_path / "missing",), "no such database"),
        ((tmp_path / "missing.csv",), "missing.csv"),
    ]:
        outcome = cli("init", *words)
        assert outcome.status == 2 and message in outcome.err
    assert edited.read_text() == "# mine" and not (tmp_path / "n.toml").exists()


def test_a_database_as_a_source_points_to_init(cli, database, write):
    for source in database("SELECT 1"), write("d.db", ""), "postgresql://me:secret@127.0.0.1/d":
        outcome = cli("marginals", source)
        assert outcome.status == 2 and "`bjt init`" in outcome.err and "secret" not in outcome.err


def test_stack_exchange(init, corpus):
    folder = corpus / "stackexchange"
    report, path, _ = init(folder)
    assert set(links(report)) == {
        "posts.OwnerUserId -> users.Id",
        "badges.UserId -> users.Id",
        "postLinks.PostId -> posts.Id",
        "tags.ExcerptPostId -> posts.Id",
    }
    plain = f"SELECT PostTypeId, count(*) FROM '{folder}/posts.parquet' GROUP BY 1"
    assert marginal(path, "PostTypeId", "posts") == dict(duckdb.execute(plain).fetchall())

"""The databases that do the work: DuckDB, PostgreSQL and Spark.

An *engine* is one connection behind the `Engine` interface. Other folders build sqlglot trees for
DuckDB, and ask the engine what it can do; its *dialect* respells each tree for its own database. A
*call* is one call of the public API, during which the engine has the connection to itself. A
connection is either *our own*, which we opened and may configure, or *the caller's*, whose settings
and transaction must be left as they were. A *destination* is a table that `--into` writes,
and a *load* adds rows to one instead of replacing it.

Start with `base.py`. `query_engine.py` adds what only `query` needs, `connecting.py` makes an
engine from a connection or an address, and each database has a folder.
"""

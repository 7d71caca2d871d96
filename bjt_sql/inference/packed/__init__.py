"""The fast form on DuckDB: a configuration is one integer, and small steps share a query."""

from bjt_sql.engines.duckdb.results import arrow_table_of as arrow_table_of  # moved

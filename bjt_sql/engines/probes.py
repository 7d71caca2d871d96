from bjt_sql.engines.base import first_failing as first_failing  # moved

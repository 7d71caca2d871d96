from bjt_sql.catalog.catalog import fill as fill  # moved

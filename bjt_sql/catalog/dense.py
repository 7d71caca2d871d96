from bjt_sql.catalog.coded import load_dense as load_dense  # moved

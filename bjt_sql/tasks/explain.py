from bjt_sql.tasks.query import explanation as explanation  # moved

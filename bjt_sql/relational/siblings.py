from bjt_sql.relational.fusion import Target as Target  # moved

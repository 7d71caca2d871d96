from bjt_sql.display.pictures import Graph as Graph  # moved

from bjt_sql.engines.connecting import OpenDatabases as OpenDatabases  # moved

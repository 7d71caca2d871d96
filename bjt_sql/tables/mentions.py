from bjt_sql.tables.folder_tables import Mentions as Mentions  # moved

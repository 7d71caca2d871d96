from bjt_sql.formats.contents import Export as Export  # moved

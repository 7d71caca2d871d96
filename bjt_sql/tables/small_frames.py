from bjt_sql.tables.frames import SmallFrames as SmallFrames  # moved

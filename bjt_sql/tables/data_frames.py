from bjt_sql.tables.relations import Frame as Frame  # moved
from bjt_sql.tables.relations import SparkFrame as SparkFrame  # moved
from bjt_sql.tables.relations import is_frame as is_frame  # moved
from bjt_sql.tables.relations import is_pandas as is_pandas  # moved
from bjt_sql.tables.relations import with_index_columns as with_index_columns  # moved

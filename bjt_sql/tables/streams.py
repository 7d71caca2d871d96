from bjt_sql.tables.writing import check_stream_output as check_stream_output  # moved
from bjt_sql.tables.writing import write_stream as write_stream  # moved

"""Single tables: in a database, a CSV or Parquet file, a workbook or a data frame."""

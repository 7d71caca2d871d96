from bjt_sql.learning.training import is_stacked as is_stacked  # moved

from bjt_sql.catalog.profiles import bad_value as bad_value  # moved
from bjt_sql.catalog.profiles import is_valid_row as is_valid_row  # moved
from bjt_sql.catalog.profiles import value_of as value_of  # moved

from bjt_sql.engines.dialects import array_text as array_text  # moved
from bjt_sql.engines.dialects import interval_text as interval_text  # moved
from bjt_sql.engines.dialects import value_text as value_text  # moved

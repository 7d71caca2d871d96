from bjt_sql.engines.threads import Feed as Feed  # moved
from bjt_sql.engines.threads import in_background as in_background  # moved

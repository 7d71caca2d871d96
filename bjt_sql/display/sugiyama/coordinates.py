from bjt_sql.display.layout import TooTangled as TooTangled  # moved
from bjt_sql.display.layout import arrange as arrange  # moved

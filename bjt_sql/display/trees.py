from bjt_sql.display.text import domain as domain  # moved
from bjt_sql.display.text import draw_tree as draw_tree  # moved

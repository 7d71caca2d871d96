from bjt_sql.planner.steps import PASSES as PASSES  # moved
from bjt_sql.planner.steps import fuse_marginalizations as fuse_marginalizations  # moved
from bjt_sql.planner.steps import needed as needed  # moved
from bjt_sql.planner.steps import share_combinations as share_combinations  # moved

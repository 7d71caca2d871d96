"""Settings that make a pass run on the smallest network."""

import math

from bjt_sql.inference.packed import pivoting

ALWAYS_PIVOT = pivoting, "unpivoted_cost", lambda *_: math.inf

"""PostgreSQL, through psycopg.

Values travel as the server's own text, which `values.py` converts to and from Arrow. A *client
table* is a temporary table that waits in Python, where the session may create none. Start with
`engine.py`, which runs its statements through `session.py`.
"""

from bjt_sql.engines.postgres.destinations import PostgresDestinations
from bjt_sql.engines.postgres.engine import Postgres

__all__ = ["Postgres", "PostgresDestinations"]

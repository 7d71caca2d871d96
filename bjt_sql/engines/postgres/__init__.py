"""PostgreSQL, through psycopg."""

from bjt_sql.engines.postgres.destinations import PostgresDestinations
from bjt_sql.engines.postgres.engine import Postgres

__all__ = ["Postgres", "PostgresDestinations"]

"""Spark SQL, through a classic SparkSession.

Spark has no transactions, and its tables are folders of files. Its *session catalog* is the
built-in `spark_catalog`, which may be only in memory. Start with `engine.py`.
"""

from bjt_sql.engines.spark.destinations import SparkDestinations
from bjt_sql.engines.spark.engine import Spark

__all__ = ["Spark", "SparkDestinations"]

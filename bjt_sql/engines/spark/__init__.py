"""Spark SQL, through a classic SparkSession."""

from bjt_sql.engines.spark.destinations import SparkDestinations
from bjt_sql.engines.spark.engine import Spark

__all__ = ["Spark", "SparkDestinations"]

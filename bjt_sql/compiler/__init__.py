"""Steps as sqlglot trees, with one module for each way of laying out a table."""

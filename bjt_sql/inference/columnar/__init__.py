"""The paper's form: a column for each variable, and a query for each step."""

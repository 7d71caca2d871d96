"""Rewriting a user's SQL so that it aggregates each table before joining it, for `query`.

The *plain* query is the SQL as written. The *rewritten* one passes messages in a join tree, which
`relational/` plans and writes. A SELECT that is not shown to keep its answer raises
`CannotRewrite`, and then runs unchanged. Each stage imports only from the stages before it:

    parsing/       the text as a tree that can be printed again with the same meaning
    comparisons/   comparisons across tables, in forms that need no pairs of rows
    binding/       one SELECT as a join, groups and aggregates
    once/          the checks behind `--once`
    aggregates/    the marginals that each aggregate needs
    rewriting.py   the rewritten SELECT
    choosing/      whether the plain or the rewritten query runs

Start at `UserQuery.run` in `choosing/answering.py`.
"""

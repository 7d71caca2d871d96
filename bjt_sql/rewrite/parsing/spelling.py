"""Parsing a whole query so that it can be written out again as the user meant it.

sqlglot is made to translate, and so it normalises. Here functions, types, intervals and JSON paths
are kept as they were written. What still changes is caught by `QueryEngine.mean_the_same`. Each
operand gets brackets, so that the same check catches a difference in precedence.
"""

from functools import cache
from typing import Any

from sqlglot import TokenType, exp
from sqlglot.dialects.dialect import Dialect
from sqlglot.errors import SqlglotError

from bjt_sql import sql
from bjt_sql.relational.terms import CannotRewrite, needs_brackets
from bjt_sql.sql import Expr

# These functions have keywords between their arguments, and so keep sqlglot's own parsers.
_KEYWORD_FUNCTIONS = "CAST TRY_CAST EXTRACT OVERLAY POSITION SUBSTRING TRIM".split()
_ROLLUPS = {TokenType.ROLLUP: exp.Rollup, TokenType.CUBE: exp.Cube}


@cache
def _parser_class(dialect: str) -> Any:
    """Derive from sqlglot's parser for a dialect one that keeps the user's spelling."""
    base: Any = Dialect.get_or_raise(dialect).parser_class

    class Verbatim(base):  # type: ignore[misc]
        """A parser that leaves every ordinary function call as an `exp.Anonymous`."""

        FUNCTIONS: Any = {}  # noqa: RUF012
        EXTRACT_FUNCTIONS: Any = {}  # noqa: RUF012
        JOINS_HAVE_EQUAL_PRECEDENCE = False  # Otherwise a comma would become CROSS JOIN.
        FUNCTION_PARSERS = {name: base.FUNCTION_PARSERS[name] for name in _KEYWORD_FUNCTIONS}  # noqa: RUF012
        NO_PAREN_FUNCTION_PARSERS = {  # noqa: RUF012
            name: parse for name, parse in base.NO_PAREN_FUNCTION_PARSERS.items() if name != "IF"
        }

        def _parse_types(self, *arguments: Any, **options: Any) -> Any:
            """Parse a type, and keep its text in `meta["written"]`."""
            start, node = self._curr, super()._parse_types(*arguments, **options)
            if isinstance(node, exp.DataType):
                node.meta["written"] = self._find_sql(start, self._prev)
            return node

        def _parse_interval(self, *arguments: Any, **options: Any) -> Any:
            """Parse an interval, and keep a literal one as its text."""
            start, node = self._curr, super()._parse_interval(*arguments, **options)
            if isinstance(node, exp.Interval) and isinstance(node.this, exp.Literal):
                return exp.Var(this=self._find_sql(start, self._prev))
            return node

        def _parse_extract(self) -> Any:
            """Parse the arguments of EXTRACT, and keep the unit as its text."""
            unit, node = self._curr, super()._parse_extract()
            if isinstance(node.this, exp.Var | exp.Literal):
                node.set("this", exp.Var(this=self._find_sql(unit, unit)))
            return node

        def _parse_primary(self) -> Any:
            """Parse a literal or the like, and add no zero before a leading decimal point."""
            start, node = self._curr, super()._parse_primary()
            if isinstance(node, exp.Literal) and not node.is_string and start.text == ".":
                node.set("this", node.name[1:])  # DuckDB gives .5 fewer digits than 0.5.
            return node

        def _parse_function_call(self, *arguments: Any, **options: Any) -> Any:
            """Parse a call, with no special syntax for a quoted name as in "position"(a, b)."""
            is_quoted = self._curr.token_type is TokenType.IDENTIFIER
            options["anonymous"] = is_quoted or options.get("anonymous", False)
            return super()._parse_function_call(*arguments, **options)

        def _parse_lambda(self, *arguments: Any, **options: Any) -> Any:
            """Parse a lambda, also in the brackets that DuckDB prints around one in a view."""
            start = self._index
            if self._match(TokenType.L_PAREN) and self._curr.text.upper() == "LAMBDA":
                node = super()._parse_lambda(*arguments, **options)
                if isinstance(node, exp.Lambda) and self._match(TokenType.R_PAREN):
                    return node
            self._retreat(start)
            return super()._parse_lambda(*arguments, **options)

        def _parse_cube_or_rollup(self, with_prefix: bool = False) -> Any:
            """Parse CUBE or ROLLUP, also with a comparison as a group, which sqlglot refuses."""
            node_type = None if with_prefix else _ROLLUPS.get(self._curr.token_type)
            if node_type is None:
                return super()._parse_cube_or_rollup(with_prefix)
            self._advance()
            return node_type(expressions=self._parse_wrapped_csv(self._parse_disjunction))

        def _parse_grouping_set(self) -> Any:
            """Parse one element of GROUPING SETS, which may be any expression."""
            nested = self._parse_grouping_sets() or self._parse_cube_or_rollup()
            return nested or self._parse_disjunction()

        def _parse_placeholder(self) -> Any:
            """Parse a placeholder, and keep its offset in the text in `meta["start"]`."""
            start, node = self._curr, super()._parse_placeholder()
            if isinstance(node, exp.Placeholder):
                node.meta["start"] = start.start
            return node

    return Verbatim


def _is_lower_word(name: str) -> bool:
    """Whether PostgreSQL reads a name alike with and without quotes, unless it is a keyword."""
    return name.isascii() and name.isidentifier() and name.islower()


def parse(text: str, dialect: str) -> Expr:
    """Parse one query as the user spelt it, or raise CannotRewrite if sqlglot cannot.

    Comments are dropped, operands get brackets, and each `?` gets its number.
    """
    language: Any = Dialect.get_or_raise(dialect)
    language.NORMALIZE_NOT_NULL = False
    if dialect == "duckdb":
        language.to_json_path = lambda path: path
    try:
        trees = _parser_class(dialect)(dialect=language).parse(language.tokenize(text), text)
    except SqlglotError:
        raise CannotRewrite("it has syntax that sqlglot does not read") from None
    tree: Expr = next(one for one in trees if one and not isinstance(one, exp.Semicolon))
    unnumbered = []
    for node in list(tree.walk()):
        node.comments = None
        parent, key, index = node.parent, node.arg_key, node.index
        is_dotted = type(parent) is exp.Dot
        if parent and key and not is_dotted and needs_brackets(type(parent), key, node):
            parent.set(key, exp.Paren(this=node), index)
        if isinstance(node, exp.Cast) and (written := node.to.meta_get("written")):
            node.set("to", sql.data_type(sql.Native.of(dialect, written)))
        elif (
            isinstance(node, exp.Anonymous) and dialect == "postgres" and _is_lower_word(node.name)
        ):
            node.set("this", node.name)  # sqlglot would write a view's "left"() as "LEFT"().
        elif isinstance(node, exp.Placeholder) and not node.this:
            unnumbered.append(node)
    for number, node in enumerate(sorted(unnumbered, key=lambda one: one.meta["start"]), 1):
        node.set("this", str(number))
    return tree

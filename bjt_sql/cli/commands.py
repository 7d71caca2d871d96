"""The commands. Each parses its words, calls the library, and prints a report.

A command's docstring is its --help text. It takes the options that it only passes on as keyword
arguments, and imports the library in its body, so that help is instant.
"""

import re
import shutil
import sys
from pathlib import Path
from typing import Any

import click

from bjt_sql.cli import options

Words = tuple[str, ...]
"""The values of an argument or option that may be repeated."""


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="bjt-sql")
def bjt() -> None:
    """Exact inference inside the database, with binary join trees.

    SOURCE is a model file, a folder of tables, a .toml manifest or a .duckdb store.

    \b
    Example:
      bjt marginals datasets/chest_clinic cancer -e xray=abnormal
    """


@bjt.command()
@options.source
@click.argument("targets", nargs=-1, metavar="[TARGET]...")
@options.question
@options.do
@click.option(
    "--given", multiple=True, metavar="VAR", help="List each marginal for each of its states."
)
@click.option("--into", metavar="SCHEMA", help="Leave each marginal as a table in the database.")
@options.measures
@click.option("--top", type=click.IntRange(1), metavar="N", help="Keep the N largest rows of each.")
@click.option(
    "--bin-width",
    multiple=True,
    metavar="VAR=WIDTH",
    help="Group its states into bins, as in age=5 or day=month. Repeatable.",
)
@options.html
@options.keep
@options.force
@options.output
def marginals(targets: Words, into: str | None, top: int | None, force: bool, **rest: Any) -> None:
    """The marginal for each TARGET, or for every variable.

    A TARGET is VAR, or VAR,VAR,... for a joint marginal.

    \b
    Example:
      bjt marginals datasets/chest_clinic cancer bronchitis,tuberculosis -e xray=abnormal
    """
    from bjt_sql.cli.arguments import open_question, pop_belief_measure
    from bjt_sql.cli.reports import MarginalsReport

    if into is not None and rest["output"]:
        raise click.UsageError("--into leaves tables, so it takes no -o")
    with open_question(targets, **rest, writing=into is not None) as (net, asked, out):
        listed = pop_belief_measure(asked, net)
        if into is not None and listed != "mass":
            raise click.UsageError(f"--into leaves masses, so it takes no --measure {listed}")
        out.send(MarginalsReport(net.marginals(**asked, top=top, into=into, force=force), listed))


@bjt.command()
@options.source
@options.question
@options.do
@options.measures
@options.keep
@options.force
@options.output
def total(force: bool, **rest: Any) -> None:
    """The marginal for the empty set: P(evidence), or Z.

    \b
    Example:
      bjt total datasets/chest_clinic -e xray=abnormal -e smoker=yes
    """
    from bjt_sql.cli.arguments import open_question
    from bjt_sql.cli.reports import TotalReport

    with open_question((), **rest) as (net, asked, out):
        out.send(TotalReport(net.total(**asked, force=force)))


@bjt.command()
@options.source
@click.argument("variables", nargs=-1, metavar="[VAR]...")
@options.question
@options.do
@options.force
@options.output
def best(variables: Words, force: bool, **rest: Any) -> None:
    """The best configuration of all variables (MPE), or of these (marginal MAP).

    \b
    Example:
      bjt best datasets/chest_clinic -e dyspnoea=yes
    """
    from bjt_sql.cli.arguments import open_question
    from bjt_sql.cli.reports import BestReport

    with open_question(variables, **rest) as (net, asked, out):
        out.send(BestReport(net.best(asked.pop("targets", None), **asked, force=force)))


@bjt.command()
@options.source
@click.argument("variables", nargs=-1, metavar="[VAR]...")
@click.option("-n", "count", type=click.IntRange(0), required=True, help="How many draws.")
@options.evidence
@options.do
@click.option("--seed", type=click.IntRange(0), help="Repeat the draws of this seed.")
@click.option("-o", "--output", "path", type=options.PATH, help="Write a .csv or .parquet file.")
@options.form
@click.option("--into", metavar="TABLE", help="Leave the draws as a table in the database.")
@options.load
@options.force
def sample(
    variables: Words,
    count: int,
    seed: int | None,
    path: Path | None,
    into: str | None,
    append: bool,
    replace_by: Words,
    force: bool,
    **rest: Any,
) -> None:
    """Exact, independent draws of all variables, or of these, given any evidence.

    Under the sum algebra they are rows of the join, in proportion to their values.

    \b
    Example:
      bjt sample datasets/chest_clinic -n 1000 -e xray=abnormal --seed 1 -o draws.csv
    """
    from bjt_sql.cli.arguments import open_question, parse_columns
    from bjt_sql.cli.reports import TableReport, table_of

    if rest["form"] not in (None, "json") and (path or into):
        raise click.UsageError("with -o or --into no draws are printed; use --format json, or none")
    writing = into is not None
    with open_question(variables, **rest, draws=path, writing=writing) as (net, asked, out):
        wanted = asked.pop("targets", None)
        asked |= {"into": into, "append": append, "replace_by": parse_columns(replace_by)}
        frame = net.sample(count, wanted, **asked, seed=seed, output=path, force=force)
        if frame is None:
            out.send_summary(path, count)
        else:
            out.send(TableReport(table_of(frame)))


@bjt.command()
@options.source
@click.argument("target")
@options.evidence
@options.force
@options.output
def influence(target: str, force: bool, **rest: Any) -> None:
    """What to observe next to learn of TARGET, and which observations drive it now.

    Information is in bits: for a variable that is not observed, the mutual information with
    TARGET; for one that is, how far it has moved TARGET's posterior.

    \b
    Example:
      bjt influence datasets/chest_clinic cancer -e dyspnoea=yes -e smoker=yes
    """
    from bjt_sql.cli.arguments import open_question
    from bjt_sql.cli.reports import InfluenceReport, table_of

    with open_question((), **rest) as (net, asked, out):
        out.send(InfluenceReport(table_of(net.influence(target, **asked, force=force))))


@bjt.command()
@options.source
@click.argument("targets", nargs=-1, metavar="[TARGET]...")
@options.question
@click.option("--sql", "as_sql", is_flag=True, help="Print the steps as a SQL script.")
@click.option(
    "--dialect", metavar="NAME", help="duckdb, postgres or spark. Default: the database's."
)
@options.html
@options.keep
@options.output
def plan(targets: Words, as_sql: bool, dialect: str | None, **rest: Any) -> None:
    """The join tree, its steps and their cost. Nothing is run.

    \b
    Example:
      bjt plan datasets/chest_clinic cancer --sql
    """
    from bjt_sql.cli.arguments import open_question
    from bjt_sql.cli.reports import PlanReport

    if as_sql and (rest["form"] or rest["output"]):
        raise click.UsageError("--sql prints a script, so it takes neither --format nor -o")
    with open_question(targets, **rest) as (net, asked, out):
        planned = net.plan(**asked)
        if as_sql:
            out.send_script(planned.sql(dialect))
        else:
            out.send(PlanReport(planned))


@bjt.command()
@options.source
@click.option(
    "--measure",
    "measures",
    multiple=True,
    metavar="NAME[=SQL]",
    help="One that the page offers. Repeatable. Default: the manifest's.",
)
@options.keep
@click.option("--port", type=click.IntRange(0, 65535), metavar="N", help="Default: a free one.")
@click.option("--no-browser", is_flag=True, help="Only print the page's address.")
def explore(measures: Words, port: int | None, no_browser: bool, **rest: Any) -> None:
    """A page on which you click a state, and every marginal follows. Stop it with Ctrl-C.

    \b
    Example:
      bjt explore datasets/chest_clinic
    """
    from bjt_sql.cli.exploring import serve

    serve(measures, port, rest, opens_browser=not no_browser)


@bjt.command()
@options.source
@click.argument("cases")
@click.argument("more", nargs=-1, metavar="")
@click.option("-t", "--target", "targets", multiple=True, metavar="VAR", help="One or more.")
@click.option("--where", metavar="SQL", help="Score only the cases that meet this condition.")
@click.option("-o", "--output", type=options.PATH, help="Write a .csv or .parquet file.")
@click.option("--into", metavar="TABLE", help="Leave the scores as a table of --database.")
@options.load
@options.summary
@click.option("--impute", is_flag=True, help="Fill each blank with its most probable state.")
@click.option("--strict", is_flag=True, help="Fail on a case that cannot be scored.")
@click.option("--sql", "as_sql", is_flag=True, help="Print the scoring as one SELECT.")
@click.option("--dialect", metavar="NAME", help="Of that SELECT. Default: the database's.")
@options.force
def score(
    cases: str,
    more: Words,
    targets: Words,
    where: str | None,
    output: Path | None,
    into: str | None,
    append: bool,
    replace_by: Words,
    form: str | None,
    impute: bool,
    strict: bool,
    as_sql: bool,
    dialect: str | None,
    force: bool,
    **source: Any,
) -> None:
    """The marginals of the targets for every row of CASES.

    CASES is a file, a quoted pattern of files, or a table of --database. A column named after a
    variable is evidence, and a blank cell is not observed.

    \b
    Example:
      bjt score datasets/chest_clinic datasets/patients.csv -t cancer bronchitis -o scores.csv
    """
    from bjt_sql.cli.arguments import Output, open_network, parse_columns, split_names

    if [as_sql, output is not None, into is not None].count(True) != 1:
        raise click.UsageError("give exactly one of -o, --into and --sql")
    if more and (not targets or Path(more[0]).is_file()):
        raise click.UsageError(f"{more[0]!r} is one word too many; quote a pattern of files")
    if as_sql and (append or replace_by or form):
        raise click.UsageError("--sql writes nothing; drop --append, --replace-by and --format")
    with Output(form, None) as out, open_network(**source, writing=into is not None) as net:
        asked = [name for word in (*targets, *more) for name in split_names(word, net)]
        if as_sql:
            out.send_script(
                net.score_sql(cases, asked, where=where, impute=impute, dialect=dialect)
            )
            return
        scored = net.score(
            cases,
            asked,
            where=where,
            output=output,
            into=into,
            append=append,
            replace_by=parse_columns(replace_by),
            impute=impute,
            strict=strict,
            force=force,
        )
        statuses = vars(scored)
        out.send_summary(output, sum(statuses.values()), statuses)


@bjt.command()
@click.argument("inputs", nargs=-1, metavar="[SOURCE] CASES")
@click.option("-o", "--output", type=options.PATH, required=True, help="As DEST of `bjt save`.")
@click.option("--edges", type=options.PATH, help="A table of parent, child, in place of SOURCE.")
@click.option(
    "--structure",
    type=click.Choice(["tree", "naive", "tan"]),
    help="Learn the edges, in place of SOURCE: a Chow-Liu tree, naive Bayes, or that with a tree.",
)
@click.option("-t", "--target", metavar="VAR", help="The class of that structure.")
@click.option(
    "--ignore", multiple=True, metavar="COLUMN", help="Leave it out of that structure. Repeatable."
)
@click.option(
    "--bins",
    multiple=True,
    metavar="VAR=N|CUT,...",
    help="N intervals of about equal counts, or intervals at these cuts. Repeatable.",
)
@click.option(
    "--hidden", multiple=True, metavar="VAR=N", help="It has N states and no column. Repeatable."
)
@click.option("--weight", metavar="COLUMN", help="The weight of each row.")
@click.option("--pseudo-count", default=0.0, help="Added to every cell's count. Default: 0.")
@click.option(
    "--prior-weight", type=float, metavar="N", help="SOURCE's tables count as N earlier cases."
)
@click.option("--seed", default=0, help="Of EM's start for hidden variables. Default: 0.")
@click.option("--tolerance", default=1e-6, help="EM stops within this. Default: 1e-6.")
@click.option("--max-iterations", default=200, help="Of EM. Default: 200.")
@options.summary
@options.opening
def fit(
    inputs: Words, output: Path, bins: Words, hidden: Words, form: str | None, **rest: Any
) -> None:
    """Learn a Bayesian network from CASES, which may have blank cells.

    Its edges are those of SOURCE or of --edges, or are learnt as --structure says.

    \b
    Example:
      bjt fit datasets/patients.csv --structure tan -t cancer --ignore patient -o fitted.duckdb
    """
    from bjt_sql.cases.case_tables import Cases
    from bjt_sql.cli.arguments import Output, open_network, parse_counts_or_cuts
    from bjt_sql.formats.sources import check_format
    from bjt_sql.network import catalog_of
    from bjt_sql.tables.relations import TableFile
    from bjt_sql.tables.table_scans import TextOptions

    has_source = not (rest["edges"] or rest["structure"])
    if len(inputs) != (2 if has_source else 1):
        raise click.UsageError("give SOURCE and CASES, or CASES with --edges FILE or --structure")
    check_format(output)
    out = Output(form, None)
    names = "edges structure target ignore weight pseudo_count prior_weight seed tolerance"
    settings = {name: rest.pop(name) for name in [*names.split(), "max_iterations"]}
    settings["bins"] = parse_counts_or_cuts("bins", bins)
    settings["hidden"] = parse_counts_or_cuts("hidden", hidden)
    with open_network(Path(inputs[0]) if has_source else None, **rest) as net:
        catalog = catalog_of(net)
        tables = [Cases.of(inputs[-1], TextOptions(), catalog.has_table).relation]
        if settings["edges"]:
            tables.append(TableFile(settings["edges"]))
        catalog.check_saving(output, tables)
        with net.fit(inputs[-1], **settings) as fitted:
            fitted.save(output)
    out.send_summary(output)


@bjt.command()
@options.source
@click.argument("destination", type=options.PATH, metavar="DEST")
def save(destination: Path, **source: Any) -> None:
    """Write the network as x.duckdb, x.bif, x.uai, or a folder of CSV files.

    \b
    Example:
      bjt save datasets/chest_clinic clinic.duckdb
    """
    from bjt_sql.cli.arguments import open_network

    with open_network(**source) as net:
        net.save(destination)


class _SqlCommand(click.Command):
    """A command that does not take a query which starts with a `--` comment for an option."""

    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        """Parse, with a space before each leading SQL comment so that it is not an option."""
        marked = [f" {word}" if re.match(r"--(\s|[\w-]*\n)", word) else word for word in arguments]
        return super().parse_args(context, marked)


@bjt.command(cls=_SqlCommand)
@click.argument("database")
@click.argument("sql")
@click.option("--explain", is_flag=True, help="Print the join tree and the SQL that would run.")
@click.option("--once", is_flag=True, help="Count each row once, however often a join repeats it.")
@click.option("--into", metavar="TABLE", help="Leave the result as a table in the database.")
@options.load
@click.option(
    "--param",
    "parameters",
    metavar="NAME=VALUE",
    multiple=True,
    help="A value for $NAME, or with a number for that ?.",
)
@options.text
@options.limits
@options.output
def query(
    database: str,
    sql: str,
    explain: bool,
    once: bool,
    into: str | None,
    append: bool,
    replace_by: Words,
    parameters: Words,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
    memory_limit: str | None,
    threads: int | None,
    form: str | None,
    output: Path | None,
) -> None:
    """Run one query that only reads, without building its joins where that helps.

    DATABASE is a .duckdb file, a folder of tables or a database's URL. With - for SQL, it is read
    from standard input.

    \b
    Example:
      bjt query datasets/shop "SELECT count(*) FROM orders JOIN visits USING (customer)"
    """
    from bjt_sql.catalog.input_files import check_outputs
    from bjt_sql.cli.arguments import Output, parse_columns, parse_parameters
    from bjt_sql.cli.reports import TableReport
    from bjt_sql.engines.duckdb import Limits
    from bjt_sql.rewrite.choosing.answering import UserQuery
    from bjt_sql.tables.table_scans import TextOptions
    from bjt_sql.tasks.into import requested_load
    from bjt_sql.tasks.query import explanation, inputs_of, leave_in, opened_for

    if into is not None and (output or form not in (None, "json")):
        raise click.UsageError("--into leaves a table, so it takes no -o, and no --format but json")
    load = requested_load(into, append, parse_columns(replace_by))
    out = Output(form, output)
    values = parse_parameters(parameters)
    text = sys.stdin.read() if sql == "-" else sql
    limits = Limits(memory_limit, threads)
    writing = into is not None and not explain
    reading = TextOptions(encoding, decimal, sheet)
    with out, opened_for(database, text, limits, reading, writing=writing) as engine:
        user_query = UserQuery(engine, text, values, once=once)
        check_outputs([output], inputs_of(user_query, database))
        if explain:
            sys.stdout.write(explanation(user_query))
        elif into is not None:
            leave_in(user_query, into, load)
            out.send_summary()
        else:
            out.send(TableReport(user_query.run(engine.fetch)))


@bjt.command()
@click.argument("database")
@click.option("-o", "--output", type=options.PATH, help="A new .toml file. Default: print it.")
@options.summary
@options.text
@options.limits
def init(
    database: str,
    output: Path | None,
    form: str | None,
    memory_limit: str | None,
    threads: int | None,
    **text: Any,
) -> None:
    """Propose a manifest for your tables: their links, variables and measures.

    DATABASE is a .duckdb file, a folder of tables, one table's file or a database's URL.

    \b
    Example:
      bjt init datasets/shop -o shop.toml
    """
    from bjt_sql.cli.arguments import Output
    from bjt_sql.engines.duckdb import Limits
    from bjt_sql.tables.table_scans import TextOptions
    from bjt_sql.tasks.init import propose_manifest

    if form and output is None:
        raise click.UsageError("--format json sums up what -o has written; give -o too")
    out = Output(form, None)
    limits = Limits(memory_limit, threads)
    manifest, report = propose_manifest(database, output, limits, TextOptions(**text))
    click.echo(report, err=output is None or form is not None)
    if output is None:
        sys.stdout.write(manifest)
    else:
        out.send_summary(output)


@bjt.command()
@click.argument("folder", type=options.PATH, default="datasets")
def datasets(folder: Path) -> None:
    """Copy the example data into a new FOLDER, by default ./datasets.

    \b
    Example:
      bjt datasets examples
    """
    from bjt_sql import resources
    from bjt_sql.files.atomic import replacing

    if folder.exists():
        raise click.UsageError(f"{folder} exists already; give the name of a new folder")
    with replacing(folder) as draft:
        shutil.copytree(resources.folder("datasets"), draft)

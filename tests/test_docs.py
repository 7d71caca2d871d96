"""The manual's examples run, and it names all that is public."""

import doctest
import re
import shlex
import shutil

import pytest

import bjt_sql as bjt
from bjt_sql.cli.commands import bjt as commands
from tests.networks import DATASETS, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
REFERENCE = (ROOT / "docs" / "reference.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, cli, tmp_path, monkeypatch):
    shutil.copytree(DATASETS, tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for kind, block in re.findall(r"^```(console|pycon)\n(.*?)^```", text, re.M | re.S):
        if kind == "pycon":
            test, report = doctest.DocTestParser().get_doctest(block, names, page.name, "", 0), []
            runner = doctest.DocTestRunner(optionflags=FLAGS)
            assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(
                report
            )
            names = test.globs
            continue
        for command, expected in re.findall(
            r"^\$ bjt ((?:.*\\\n)*.*)\n((?:[^$].*\n?)*)", block, re.M
        ):
            outcome = cli(*shlex.split(command.replace("\\\n", " ")))
            shown = outcome.err + outcome.out
            assert bool(outcome.status) == bool(re.search("^error: ", expected, re.M)), (
                command,
                shown,
            )
            assert doctest.OutputChecker().check_output(expected, shown, FLAGS), shown
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("name", commands.commands)
def test_a_command_is_documented_and_its_help_has_an_example(cli, name):
    assert f"`bjt {name} " in REFERENCE
    for parameter in commands.commands[name].params:
        for option in (option for option in parameter.opts if option.startswith("-")):
            assert re.search(rf"`{option}[ `]", REFERENCE), option
    assert re.search(rf"Example:\s+bjt {name} ", cli(name, "--help").out)


def test_public_names_are_documented():
    names = [*bjt.__all__, *(f"Network.{name}" for name in vars(bjt.Network) if name[0] != "_")]
    assert [name for name in names if f"`{name}" not in REFERENCE] == []
    assert all(getattr(bjt, name) for name in bjt.__all__)

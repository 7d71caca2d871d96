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
def test_examples(page, cli, tmp_path, monkeypatch):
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
        for program, command, expected in re.findall(
            r"^\$ (bjt|cat) ((?:.*\\\n)*.*)\n((?:[^$].*\n?)*)", block, re.M
        ):
            if program == "cat":
                shown = written_if_new(tmp_path / command, expected)
            else:
                outcome = cli(*shlex.split(command.replace("\\\n", " ")))
                shown = outcome.err + outcome.out
                assert bool(outcome.status) == bool(re.search("^error: ", expected, re.M)), (
                    command,
                    shown,
                )
            assert doctest.OutputChecker().check_output(expected, shown, FLAGS), shown


def written_if_new(file, text):
    """`cat` shows either a command's output, or a file that the reader is to make."""
    if not file.exists():
        file.parent.mkdir(exist_ok=True)
        file.write_text(text)
    return file.read_text()


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)
    headings = re.findall(r"^#+ (.*)", prose, re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for link, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / link if link else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), f"{link}#{anchor}"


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

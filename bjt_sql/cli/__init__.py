"""The `bjt` command: `main` runs it, and turns errors into messages and exit statuses.

Start with `commands.py`. `options.py` has the options that commands share, `arguments.py` turns
their words into a call of `Network`, and `reports.py` lays out each result. The last two, and all
other heavy imports, wait until a command runs, so that help is instant.
"""

import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import click

from bjt_sql.cli.commands import bjt
from bjt_sql.display.text import printable
from bjt_sql.engines.interrupts import interruptible, terminating_like_ctrl_c
from bjt_sql.errors import BjtError, ImpossibleEvidence, InputError, InputWarning, TooLarge

# The exit status for each type of error. Any other `BjtError` gives 1.
_EXIT_STATUS = {InputError: 2, ImpossibleEvidence: 3, TooLarge: 4}


class _StderrHandler(logging.Handler):
    """Prints the library's log messages to standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        click.echo(printable(record.getMessage()), err=True)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run `bjt` with these arguments, or by default the process's own, and exit with its status.

    Meanwhile, log messages and warnings go to standard error, and SIGTERM and SIGHUP act as Ctrl-C.
    """
    log = logging.getLogger("bjt_sql")
    handler = _StderrHandler()
    shown = set()

    def show_warning(message: object, *_: object, **__: object) -> None:
        """Print a warning to standard error, unless the same one has been printed."""
        if str(message) not in shown:  # A file may be read more than once.
            shown.add(str(message))
            _report("warning", message)

    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        # Piped output is UTF-8 whatever the locale, as files are.
        sys.stdout.reconfigure(encoding="utf-8")
    log.addHandler(handler)
    level = log.level
    log.setLevel(logging.INFO)
    try:
        with terminating_like_ctrl_c(), warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = show_warning
            status = _run(arguments)
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    sys.exit(status)


def _report(severity: str, message: object) -> None:
    """Print "severity: message" to standard error, with any control characters escaped."""
    with suppress(OSError):  # The terminal may have hung up.
        click.echo(f"{severity}: {printable(str(message))}", err=True)


def _run(arguments: Sequence[str] | None) -> int:
    """Run the command, report any error that it raises, and return the exit status."""
    try:
        with interruptible():
            bjt.main(arguments, prog_name="bjt", standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "bjt"
        _report("error", f"{error.format_message().rstrip('.')}; see `{command} --help`")
        return 2
    except BjtError as error:
        _report("error", error)
        return next((status for cls, status in _EXIT_STATUS.items() if isinstance(error, cls)), 1)
    except (click.Abort, KeyboardInterrupt):
        _report("error", "interrupted")
        return 128 + signal.SIGINT
    except MemoryError:
        _report("error", "out of memory; ask for fewer or smaller targets")
        return _EXIT_STATUS[TooLarge]
    except OSError as error:
        # What is still buffered would fail again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            _report("error", error)
        return 1
    return 0

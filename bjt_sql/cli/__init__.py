"""The `bjt` command. Heavy imports wait until a command runs, so that help is instant."""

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

_STATUS = {InputError: 2, ImpossibleEvidence: 3, TooLarge: 4}


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(printable(record.getMessage()), err=True)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    log, notes, said = logging.getLogger("bjt_sql"), _Notes(), set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in said:  # A file may be read more than once.
            said.add(str(message))
            _say("warning", message)

    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # Whatever the locale, as files are written.
    log.addHandler(notes)
    level = log.level
    log.setLevel(logging.INFO)
    try:
        with terminating_like_ctrl_c(), warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = show
            status = _run(arguments)
    finally:
        log.removeHandler(notes)
        log.setLevel(level)
    sys.exit(status)


def _say(kind: str, message: object) -> None:
    with suppress(OSError):  # The terminal may have hung up.
        click.echo(f"{kind}: {printable(str(message))}", err=True)


def _run(arguments: Sequence[str] | None) -> int:
    try:
        with interruptible():
            bjt.main(arguments, prog_name="bjt", standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "bjt"
        _say("error", f"{error.format_message().rstrip('.')}; see `{command} --help`")
        return 2
    except BjtError as error:
        _say("error", error)
        return next((status for kind, status in _STATUS.items() if isinstance(error, kind)), 1)
    except (click.Abort, KeyboardInterrupt):
        _say("error", "interrupted")
        return 128 + signal.SIGINT
    except MemoryError:
        _say("error", "out of memory; ask for fewer or smaller targets")
        return _STATUS[TooLarge]
    except OSError as error:
        # What is still buffered would fail again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            _say("error", error)
        return 1
    return 0

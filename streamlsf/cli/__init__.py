"""The `streamlsf` command."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Sequence

from streamlsf import __version__, kernels
from streamlsf.cli import demo, export, ingest, manage, query, tradeoff
from streamlsf.cli.arguments import Call, Parser, UsageError
from streamlsf.cli.console import tell
from streamlsf.cli.formats.batch import FormatError
from streamlsf.cli.shell_wording import for_the_shell
from streamlsf.errors import Error

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs one command, and returns 0, 1 for a failure, or 2 for a wrong call."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id must not crash an ASCII terminal
    try:
        call = _parse(sys.argv[1:] if arguments is None else arguments)
        status = call.run(call) or 0
        sys.stdout.flush()
        return status
    except SystemExit as stop:  # after --help or --version
        return int(stop.code or 0)
    except UsageError as error:
        return _fail(str(error), 2)
    except KeyboardInterrupt as interrupt:
        return _fail("; ".join(["interrupted", "what was committed is kept", *interrupt.args]), 130)
    except BrokenPipeError:
        _settle_stdout()  # its reader, such as `head`, has had enough
        return 1
    except FormatError as error:
        return _fail(str(error), 1)
    except Error as error:
        return _fail(for_the_shell(str(error)), 1)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except MemoryError:
        return _fail("out of memory; for ingest and search, a smaller --batch needs less", 1)
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        return _fail(f"unexpected {type(error).__name__}: {error} (PYTHONDEVMODE=1 shows where)", 1)


def _settle_stdout() -> None:
    """If stdout takes no more, Python must not try again on exit and complain a second time."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(message: str, status: int) -> int:
    _settle_stdout()
    tell("streamlsf: error: " + " ".join(message.splitlines()))
    return status


def _parse(arguments: Sequence[str]) -> Call:
    parser = Parser(
        prog="streamlsf",
        description="An embedded, crash-safe, updatable nearest-neighbour index.",
        epilog="`streamlsf COMMAND --help` describes a command. Results go to stdout, and\n"
        "messages to stderr. The exit status is 0, 1 for a failure, or 2 for a wrong call.",
    )
    parser.add_argument(
        "--version", action="version", version=f"streamlsf {__version__}, {kernels.PATH} kernel"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (demo, ingest, query, export, manage, tradeoff):
        module.register(commands)
    # Only this way may options stand between the other arguments, as in `export INDEX --force FILE`.
    if arguments and arguments[0] in commands.choices and "--" not in arguments:
        return commands.choices[arguments[0]].parse_intermixed_args(arguments[1:])
    # After an option and `--`, argparse no longer fills a positional argument that may be left out.
    call, rest = parser.parse_known_args(arguments)
    if len(rest) == 2 and rest[0] == "--" and getattr(call, "queries", "") is None:
        call.queries = rest[1]
        return call
    return parser.parse_args(arguments)

"""The `helen` command. Nothing heavy is imported until it runs, so that --help is quick."""

import argparse
import atexit
import errno
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from helen_dask import __version__
from helen_dask.cli import (
    apply,
    demo,
    export,
    info,
    ingest,
    match,
    regroup,
    report,
    score,
    simulate,
    unmix,
)
from helen_dask.cli.job_file import fill_from_job_file
from helen_dask.cli.joining import SchedulerLostError
from helen_dask.cli.storage import add_storage_option, storage_options_of, without_values
from helen_dask.cli.workers import preload_workers
from helen_dask.errors import HelenWarning, InputError
from helen_dask.io.locations.access import storage, without_secrets

COMMANDS = (demo, info, ingest, unmix, apply, match, regroup, export, report, simulate, score)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{without_values(message)}. See '{self.prog} --help'.")
        self.exit(2)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="helen", description="Unmix hyperspectral images.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"helen-dask {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in COMMANDS:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.configure(command)
        if module is not demo:
            add_storage_option(command)
        command.set_defaults(run=module.run, parser=command)
    return parser


def _say(kind: str, message: object) -> None:
    from helen_dask.io.locations.paths import shown

    print(
        "\r\033[K" * sys.stderr.isatty() + f"helen: {kind}: {shown(str(message))}", file=sys.stderr
    )


def _show_warning(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
    _say(
        "warning",
        message if issubclass(category, HelenWarning) else f"{category.__name__}: {message}",
    )


def _stop(number: int, frame: Any) -> NoReturn:
    logging.disable()  # Dask would log a traceback for each request that is cut short
    raise KeyboardInterrupt


def main(arguments: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(arguments)
    # Workers are the parallelism. This takes effect only before NumPy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if arguments is None:  # the process is ours, not a caller's
        gc.set_threshold(50_000)  # imports make many objects, and no garbage
        atexit.register(gc.freeze)  # or the last collection takes half a second
        if "scheduler" in args and not args.scheduler:
            preload_workers()
    earlier = {number: signal.signal(number, _stop) for number in (signal.SIGINT, signal.SIGTERM)}
    advice = " Run the same command with --resume to go on." if args.run is unmix.run else ""
    options = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", HelenWarning)
            warnings.showwarning = _show_warning
            if getattr(args, "config", None):
                with storage(storage_options_of(args)):
                    fill_from_job_file(args)
            with storage(options := storage_options_of(args)):
                args.run(args)
    except InputError as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        _say("stopped", f"nothing finished was lost.{advice}")
        return 1
    except SchedulerLostError as error:
        again = advice or " Run the same command again."
        _say("failed", f"{error} Nothing finished was lost. Check that the cluster is up.{again}")
        return 1
    except Exception as error:
        if os.environ.get("HELEN_TRACEBACK"):
            raise
        full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
        hint = "Free some space." if full else "Set HELEN_TRACEBACK=1 to see where."
        with storage(options):
            said = without_secrets(str(error)).rstrip(".")
        _say("failed", f"{type(error).__name__}: {said}. {hint}{advice}")
        return 1
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
    return 0

"""Joining a cluster that runs elsewhere, waiting for its workers, and reporting its loss."""

import argparse
import contextlib
import logging
import os
import ssl
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from helen_dask.errors import InputError
from helen_dask.io.locations.outages import OutageError

TLS_OPTIONS = ("tls_ca", "tls_cert", "tls_key")
_USUAL_WAIT, _CONNECT_SECONDS, _WATCH_SECONDS = 600, 20, 2


class SchedulerLostError(ConnectionError):
    """The connection to the scheduler broke during a job, which can be run again."""


def _tell(message: str) -> None:
    print("\r\033[K" * sys.stderr.isatty() + message, file=sys.stderr, flush=True)


def _security(args: argparse.Namespace, address: str) -> Any:
    from distributed import Security

    files = [getattr(args, name) for name in TLS_OPTIONS]
    if not any(files):
        return None
    if not (files[0] and files[1]) or not address.startswith("tls://"):
        raise InputError(
            "TLS needs --tls-ca, --tls-cert (and --tls-key if that is apart), and a tls:// address."
        )
    for file in filter(None, files):
        if not Path(file).is_file():
            raise InputError(f"There is no file {file}. Check the TLS options.")
    return Security(
        tls_ca_file=files[0],
        tls_client_cert=files[1],
        tls_client_key=files[2],
        require_encryption=True,
    )


def _is_tls_failure(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, ssl.SSLError):
        error = error.__cause__
    return error is not None


def _client(address: str, args: argparse.Namespace) -> Any:
    """Connect to a scheduler. With --wait, one that is still starting is waited for."""
    from distributed import Client

    security, seconds = (
        _security(args, address),
        _CONNECT_SECONDS if args.wait is None else args.wait,
    )
    deadline = time.monotonic() + seconds
    # The client keeps this limit, for reaching a scheduler that it has lost.
    each_try = max(1, min(seconds / 2, _CONNECT_SECONDS) if args.wait is not None else seconds)
    while True:
        try:
            return Client(address, security=security, timeout=each_try)
        except (OSError, TypeError, ValueError, RuntimeError, ssl.SSLError) as error:
            silent = "Timed out trying to connect" in str(error)
            if not silent or time.monotonic() >= deadline:
                raise (OutageError if silent and not _is_tls_failure(error) else InputError)(
                    f"Cannot join the scheduler at {address}: {error.__cause__ or error}. "
                    "Check the address and the TLS options."
                ) from None
        _tell(f"waiting for the scheduler at {address}")


def _wait_for_workers(client: Any, address: str, args: argparse.Namespace) -> Any:
    """Returns a future that keeps an adaptive cluster's last worker for as long as it is held."""
    from helen_dask.engine.waiting import running_workers, wake

    count, seconds = args.workers or 1, _USUAL_WAIT if args.wait is None else args.wait
    if (present := len(running_workers(client))) < count:
        _tell(f"waiting up to {seconds:g} s for workers: {address} has {present} of {count}")
    try:
        return wake(client, count, seconds)
    except TimeoutError:
        raise OutageError(
            f"Too few workers joined {address} in {seconds:g} s. Start them, or raise --wait."
        ) from None


@contextlib.contextmanager
def _watched(client: Any) -> Iterator[None]:
    """Say when the last worker has gone, since the job then waits and would seem to hang."""
    done = threading.Event()

    def watch() -> None:
        was_empty = False
        with contextlib.suppress(Exception):  # the job itself reports a lost scheduler
            while not done.wait(_WATCH_SECONDS):
                empty = client.scheduler_info(n_workers=0)["n_workers"] == 0
                if empty and not was_empty and not done.is_set():
                    _tell("the cluster has no workers left; the job goes on when one joins")
                was_empty = empty

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


@contextlib.contextmanager
def _without_dasks_tracebacks() -> Iterator[None]:
    """Silence the traceback that Dask logs for each request that a lost scheduler cuts short."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in () if os.environ.get("HELEN_TRACEBACK") else loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextlib.contextmanager
def joined(address: str, args: argparse.Namespace) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`, once enough workers have joined it."""
    import dask

    from helen_dask.engine.cluster import check_python, scheduler_is_lost

    if args.memory_limit:
        raise InputError(
            "--memory-limit is for local workers. Set a cluster's limit on its workers."
        )
    if args.wait is not None and not args.wait >= 0:
        raise InputError(f"--wait is {args.wait:g}; give a number of seconds, 0 or more.")
    with (
        _without_dasks_tracebacks(),
        # Once its client has given up, Dask would otherwise go on with the job on this machine.
        dask.config.set(scheduler="dask.distributed"),
        _client(address, args) as client,
    ):
        first_stream = client.scheduler_comm
        try:
            check_python(client)
            holding = _wait_for_workers(client, address, args)
            with _watched(client):
                yield client
            del holding
        except Exception as error:
            if scheduler_is_lost(client, error, first_stream):
                raise SchedulerLostError(
                    f"The connection to the scheduler at {address} was lost."
                ) from error
            raise

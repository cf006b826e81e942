"""Joining a cluster that runs elsewhere, and saying what becomes of it."""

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

TLS_OPTIONS = ("tls_ca", "tls_cert", "tls_key")
_USUAL_WAIT, _CONNECT_SECONDS, _WATCH_SECONDS = 600, 20, 5


class SchedulerLostError(ConnectionError):
    """The job was sound, and can be run again."""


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


def _client(address: str, args: argparse.Namespace) -> Any:
    """With --wait, a scheduler that is still starting is waited for too."""
    from distributed import Client

    security, seconds = (
        _security(args, address),
        _CONNECT_SECONDS if args.wait is None else args.wait,
    )
    deadline = time.monotonic() + seconds
    while True:
        try:
            return Client(
                address, security=security, timeout=max(1, min(seconds, _CONNECT_SECONDS))
            )
        except (OSError, TypeError, ValueError, RuntimeError, ssl.SSLError) as error:
            if "Timed out trying to connect" not in str(error) or time.monotonic() >= deadline:
                raise InputError(
                    f"Cannot join the scheduler at {address}: {error.__cause__ or error}. "
                    "Check the address and the TLS options."
                ) from None
        _tell(f"waiting for the scheduler at {address}")


def _workers(client: Any, address: str, args: argparse.Namespace) -> Any:
    from helen_dask.engine.waiting import running_workers, wake

    count, seconds = args.workers or 1, _USUAL_WAIT if args.wait is None else args.wait
    if (present := len(running_workers(client))) < count:
        _tell(f"waiting up to {seconds:g} s for workers: {address} has {present} of {count}")
    try:
        return wake(client, count, seconds)
    except TimeoutError:
        raise InputError(
            f"Too few workers joined {address} in {seconds:g} s. Start them, or raise --wait."
        ) from None


@contextlib.contextmanager
def _watched(client: Any) -> Iterator[None]:
    """A job whose workers have all gone waits for new ones, and should not seem to hang."""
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
    """Dask logs one for each request that a lost scheduler cuts short."""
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
    import dask

    from helen_dask.engine.cluster import scheduler_is_lost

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
        try:
            holding = _workers(client, address, args)
            with _watched(client):
                yield client
            del holding
        except Exception as error:
            if scheduler_is_lost(client, error):
                raise SchedulerLostError(
                    f"The connection to the scheduler at {address} was lost."
                ) from error
            raise

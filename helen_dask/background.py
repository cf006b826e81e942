"""A chore that is done again and again beside a job."""

import contextlib
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def repeated(chore: Callable[[], object], seconds: float) -> Iterator[None]:
    """On leaving, a round that is under way is waited for."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(seconds):
            chore()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()

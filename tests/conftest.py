import os
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_file():
    """Path of a file under ../shared/data. A missing one skips the test, or fails it in CI."""

    def find(name):
        path = DATA / name
        if not path.exists():
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no ../shared/data/{name}")
        return path

    return find

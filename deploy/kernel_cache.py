"""Points numba at the image's compiled kernels. The image installs this as `sitecustomize`.

numba keeps compiled code under the exact name and features of the processor, so what was compiled
on the build machine would be of no use on most others. The image therefore compiles for the
standard levels of x86-64, and each process takes the highest one that its processor has.
"""

import atexit
import os
import sys
from collections.abc import MutableMapping
from pathlib import Path

CACHE = Path(sys.prefix, "kernels")
_V3 = {"avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe", "xsave"}
_V3 |= {"cx16", "lahf_lm", "popcnt", "pni", "sse4_1", "sse4_2", "ssse3"}
_V4 = _V3 | {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
# LLVM's name for each level, best first, and the flags of /proc/cpuinfo that it needs.
LEVELS: dict[str, set[str]] = {"x86-64-v4": _V4, "x86-64-v3": _V3, "generic": set()}
_SETTINGS = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_CACHE_DIR")


def processor_flags() -> set[str]:
    try:
        with Path("/proc/cpuinfo").open() as lines:
            return set(next((line for line in lines if line.startswith("flags")), "").split())
    except OSError:
        return set()


def levels_of(flags: set[str]) -> list[str]:
    return [level for level, needed in LEVELS.items() if needed <= flags]


def settings_for(level: str, folder: Path) -> dict[str, str]:
    return dict(zip(_SETTINGS, (level, "", str(folder)), strict=True))


def _writable(folder: Path) -> Path:
    """numba does not even read from a folder that it cannot write to."""
    if os.access(folder, os.W_OK):
        return folder
    import shutil
    import tempfile

    copy = Path(tempfile.mkdtemp(prefix="helen-kernels-"))
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    return shutil.copytree(folder, copy / folder.name)


def choose(environment: MutableMapping[str, str], cache: Path, flags: set[str]) -> None:
    """Settings that the user or a parent process has made are left alone."""
    compiled = [level for level in levels_of(flags) if (cache / level).is_dir()]
    if compiled and not any(name in environment for name in _SETTINGS):
        try:
            environment.update(settings_for(compiled[0], _writable(cache / compiled[0])))
        except OSError:  # nowhere to write, so the kernels are compiled on first use
            return


if __name__ == "sitecustomize":
    choose(os.environ, CACHE, processor_flags())

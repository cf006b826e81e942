"""Imported by the process that local workers fork from. It must start no thread."""

import gc
from importlib import import_module

from helen_dask.cli.workers import import_engine

import_engine()
# Every kernel needs numba's own tables, which it fills on first use.
import_module("numba.core.registry").cpu_target.target_context.refresh()
gc.freeze()

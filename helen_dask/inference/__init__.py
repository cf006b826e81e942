"""The method itself: NumPy in, NumPy out, and no input is ever changed.

One iteration is `sweep` on every block of patches, the sums added, then `update`.
"""

from helen_dask.inference.begin import begin
from helen_dask.inference.diagnosis import diagnose
from helen_dask.inference.local import learn, settle, sweep
from helen_dask.inference.momentum import iterate
from helen_dask.inference.novelty import novelty, novelty_model
from helen_dask.inference.summary import describe, map_names, settle_and_summarise, summarise
from helen_dask.inference.transfer import scale_mismatch, select_bands
from helen_dask.inference.update import update

__all__ = [
    "begin",
    "describe",
    "diagnose",
    "iterate",
    "learn",
    "map_names",
    "novelty",
    "novelty_model",
    "scale_mismatch",
    "select_bands",
    "settle",
    "settle_and_summarise",
    "summarise",
    "sweep",
    "update",
]

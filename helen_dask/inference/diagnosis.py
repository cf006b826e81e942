"""The ways a fit goes wrong, in words."""

from collections.abc import Sequence

from helen_dask.inference.types import Arrays
from helen_dask.settings import Settings


def diagnose(
    parameters: Arrays,
    sums: Arrays,
    settings: Settings,
    names: Sequence[str],
    band_labels: Sequence[str],
) -> list[str]:
    cautions = []
    if parameters["outlier_rate"] > 0.5:
        cautions.append("Most pixels are outliers. Ask for more endmembers.")
    return cautions

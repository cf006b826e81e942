"""From a sample to resolved settings and first parameters."""

from dataclasses import replace

import numpy as np

from helen_dask.errors import InputError
from helen_dask.inference.priors import PRIORS
from helen_dask.inference.priors.base import Guess
from helen_dask.inference.starts.least_squares import fcls
from helen_dask.inference.starts.screening import typical
from helen_dask.inference.starts.sisal import sisal
from helen_dask.inference.types import KnownSpectra, Patches, Start
from helen_dask.inference.update import result_order
from helen_dask.settings import Settings


def begin(sample: Patches, settings: Settings, known: KnownSpectra | None = None) -> Start:
    pixels = sample.pixels[sample.valid]
    count = 4 if settings.n_endmembers == "auto" else settings.n_endmembers
    if min(pixels.shape) < count:
        raise InputError(f"{count} endmembers need as many bands and valid pixels; ask for fewer.")
    settings = replace(settings.for_model("paper"), n_endmembers=count)
    pixels = pixels[typical(pixels)].astype(float)
    rng = np.random.default_rng(settings.seed)
    mean = sisal(pixels, count, rng)
    scale = 1.1 * max(mean.max(), np.quantile(pixels.max(1), 0.999))
    pixels, mean = pixels / scale, mean / scale
    residual = ((pixels - fcls(pixels, mean) @ mean) ** 2).mean(0)
    kind = PRIORS[settings.prior]
    ramp = np.cos(
        np.pi * np.arange(kind.directions(settings))[:, None] * np.linspace(0, 1, len(residual))
    )
    parameters = kind.first_parameters(
        Guess(mean, np.full(mean.shape, 1e-3), 0.05 * mean[:, None] * ramp)
    )
    parameters |= {
        "scale": np.asarray(scale),
        "level": np.asarray(np.median(np.sqrt((pixels**2).mean(1))) * scale),
        "noise_variance": np.full(len(residual), max(residual.mean(), 1e-7)),
        "least_noise": np.full(len(residual), 1e-7),
        "outlier_rate": np.asarray(0.01),
        "brightness_variance": np.asarray(settings.brightness_std**2),
        "most_variance": np.full(count, np.inf),
        "held_mean": np.zeros(count, bool),
        "held_spread": np.zeros(count, bool),
        "known_count": np.asarray(0),
        "order": result_order(mean, 0),
    }
    names = tuple(f"endmember_{n + 1}" for n in range(count))
    return Start(settings, parameters, names, {"model_reason": "the only model so far"})

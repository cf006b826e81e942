"""Materials too rare for the sample to have met: finding their patches, and judging them."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from helen_dask import inference
from helen_dask.engine.blocks import Blocks
from helen_dask.engine.chunks import Packed, patch_numbers
from helen_dask.engine.plan import Place, Plan
from helen_dask.engine.sample import Drawn, joined, wanted_patches
from helen_dask.inference.types import Arrays, KnownSpectra
from helen_dask.settings import Settings

_NOVEL_SHARE = 0.05  # of the sample's size, that may be added to it
_NOVEL = 100.0  # ten standard deviations, squared
_LEAST_PIXELS, _JUDGED_PIXELS = 8, 2000


class Search(NamedTuple):
    """For the patches that are least like a sample."""

    model: Arrays
    most: int

    @classmethod
    def beyond(cls, sample: Drawn, settings: Settings) -> "Search":
        count = max(1, int(_NOVEL_SHARE * wanted_patches(settings)))
        return cls(inference.novelty_model(sample.patches), count)

    def within(self, place: Place, packed: Packed, plan: Plan) -> Drawn:
        scores = inference.novelty(packed.patches, self.model)
        drawn = Drawn(*packed.patches, patch_numbers(plan, place, packed.positions), -scores)
        return drawn.best(min(self.most, int((scores > _NOVEL).sum())))

    def over(self, blocks: Blocks, plan: Plan) -> Blocks:
        return blocks.map("novelty", partial(self.within, plan=plan))

    def keep_best(self, first: Drawn, second: Drawn) -> Drawn:
        return joined([first, second]).best(self.most)


def has_room(settings: Settings, known: KnownSpectra | None) -> bool:
    """Whether the fit has an endmember to give to a material that nobody named."""
    if known is None:
        return True
    return settings.n_endmembers != "auto" and settings.n_endmembers > len(set(known.names))


def _misfits(drawn: Drawn, spectra: np.ndarray) -> np.ndarray:
    """Of an even share of the pixels, against their best non-negative mixtures."""
    pixels = drawn.pixels[drawn.valid]
    pixels = pixels[:: -(-len(pixels) // _JUDGED_PIXELS)].astype(float)
    axes, within = np.linalg.qr(spectra.T.astype(float))
    scores = pixels @ axes
    inside = [nnls(within, point, maxiter=100 * len(spectra))[1] for point in scores]
    return np.hypot(inside, np.linalg.norm(pixels - scores @ axes.T, axis=1))


def is_unexplained(novel: Drawn, sample: Drawn, spectra: np.ndarray) -> bool:
    """Whether the endmembers fit some novel pixels twice as badly as nearly all of the sample."""
    usual = np.quantile(_misfits(sample, spectra), 0.99)
    return int((_misfits(novel, spectra) > 2 * usual).sum()) >= _LEAST_PIXELS


def _distances(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Squared, to the nearest spectrum: as they are, and in shape alone."""
    pixels, spectra = pixels.astype(float), spectra.astype(float)
    products, own, theirs = pixels @ spectra.T, (pixels**2).sum(1)[:, None], (spectra**2).sum(1)
    cosines = products / np.sqrt(own * theirs + 1e-300)
    return np.array([(own + theirs - 2 * products).min(1), (2 - 2 * cosines).min(1)])


def is_new_material(novel: Drawn, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether endmembers found with the novel patches hold one that those found without lack.

    That is so if there are more of them, or if they halve the distance of some novel pixels.
    """
    pixels = novel.pixels[novel.valid]
    nearer = (4 * _distances(pixels, after) < _distances(pixels, before)).any(0)
    return len(after) > len(before) or int(nearer.sum()) >= _LEAST_PIXELS

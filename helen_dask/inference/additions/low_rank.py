"""HELEN under the low-rank prior, whose few coordinates allow better steps than the paper's."""

from helen_dask.inference.helen import Helen, PatchBatch
from helen_dask.inference.method import Estimate
from helen_dask.inference.statistics import PriorSums
from helen_dask.kernels.mixture import Moments


class LowRankHelen(Helen):
    def solve(self, batch: PatchBatch, sweeps: int) -> tuple[Moments, PriorSums]:
        """Sweeps before the last never touch the bands, and take Newton steps where they can."""
        for _ in range(sweeps - 1):
            moments = self.update_pixels(batch, each_pixel=self.posterior.allows_newton)
            self.prior.step_patches(batch.projected, batch.state.endmembers, moments)
        return super().solve(batch, 1)

    def update_pixels(self, batch: PatchBatch, each_pixel: bool = False) -> Moments:
        first, moments = batch.cold, super().update_pixels(batch, each_pixel)
        if first and self.settings.vary == "where_pure":
            self.prior.restrict_to_pure(batch.state.endmembers, moments)
        return moments

    def estimate(self, batch: PatchBatch) -> Estimate:
        moments = self.update_pixels(batch, each_pixel=True)
        if self.posterior.allows_newton:
            self.prior.widen_covariances(batch.projected, batch.state.endmembers, moments)
        return Estimate(moments.inlier, moments.mean, moments.covariance)

    @property
    def intermediate_sweeps(self) -> int:
        """With the spectra held, such a pass learns little but the noise."""
        materials = self.parameters.materials
        held = materials.held_mean.all() and materials.held_spread.all()
        return 2 if held and self.posterior.allows_newton else self.parameters.final_sweeps

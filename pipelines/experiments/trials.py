"""Running and tabulating trials on a cluster. Finished ones are kept, so a run can go on."""

import argparse
import json
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from distributed import Client, as_completed

import helen_dask as hd
from helen_dask.cli.workers import worker_allocation
from pipelines import peers

Method = dict[str, Any]  # options of `unmix`, or {"peer": name}
Scenes = dict[str, Callable[..., xr.Dataset]]  # each takes a seed

DEFAULT: dict[str, Method] = {"default": {}}
PEERS: dict[str, Method] = {"SISAL+FCLS": {"peer": "sisal"}, "MESMA": {"peer": "mesma"}}
_COLUMNS = {
    "sam": ("SAM (°)", 2),
    "mse_db": ("MSE (dB)", 1),
    "rmse": ("RMSE", 3),
    "seconds": ("CPU s", 1),
}


def published(*priors: str) -> dict[str, Method]:
    return {f"paper, {prior}": {"model": "paper", "prior": prior} for prior in priors}


def parser(description: str | None, trials: int) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--trials", type=int, default=trials)
    made.add_argument("--methods", nargs="+", help="only those whose names hold one of these words")
    made.add_argument("--keep", type=Path, help="a file that keeps finished trials")
    made.add_argument(
        "--scheduler", help="a cluster whose workers have this checkout (default: local)"
    )
    made.add_argument("--workers", type=int)
    return made


def _peer_result(scene: xr.Dataset, peer: str, seed: int) -> xr.Dataset:
    """In the layout of a result with patches of one pixel, so that it is scored the same way."""
    height, width, bands = scene.reflectance.shape
    pixels, count = scene.reflectance.values.reshape(-1, bands), scene.sizes["endmember"]
    spectra: dict[str, Any]
    if peer == "sisal":
        abundance, mean = peers.sisal_fcls(pixels, count, seed)
        spectra = {"endmembers": (("endmember", "band"), mean)}
    else:
        abundance, local = peers.mesma(pixels, peers.bundles(pixels, count, seed))
        spectra = {
            "endmembers": (("endmember", "band"), local.mean(0)),
            "local_endmembers": (
                ("patch_y", "patch_x", "endmember", "band"),
                local.reshape(height, width, count, bands),
            ),
        }
    maps = xr.DataArray(abundance.reshape(height, width, count), dims=("y", "x", "endmember"))
    blank = {"abundance_std": 0 * maps, "outlier_probability": 0 * maps.isel(endmember=0)}
    return xr.Dataset({"abundance": maps, **blank, **spectra}, attrs={"patch_size": 1})


def trial(
    make: Callable[..., xr.Dataset], methods: dict[str, Method], seed: int
) -> dict[str, dict[str, float]]:
    scores = {}
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scene = make(seed=seed).compute()
        for name, method in methods.items():
            began = time.process_time()
            if "peer" in method:
                result = _peer_result(scene, method["peer"], seed)
            else:
                result = hd.unmix(
                    scene, scene.sizes["endmember"], seed=seed, **{"patch_size": 5} | method
                ).compute()
            scores[name] = {"seconds": time.process_time() - began} | hd.score(result, scene)
            if "peer" in method:  # it gives no error bars, and seeks no outliers
                del scores[name]["outside_2_std"], scores[name]["outlier_recall"]
            elif not scene.true_outliers.any():
                del scores[name]["outlier_recall"]
    return scores


def run(scenes: Scenes, methods: dict[str, Method], args: argparse.Namespace) -> None:
    methods = {
        name: how
        for name, how in methods.items()
        if any(word in name for word in args.methods or [""])
    }
    if "MESMA" in methods:
        peers.need("mesma")
    lines = args.keep.read_text().splitlines() if args.keep and args.keep.exists() else []
    done = {(scene, name, seed): scores for scene, name, seed, scores in map(json.loads, lines)}
    local = {
        "n_workers": args.workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    dask.config.set(worker_allocation())
    with Client(args.scheduler) if args.scheduler else Client(**local) as client:
        futures = {}
        for seed in range(args.trials):
            for scene, make in scenes.items():
                if left := {
                    name: how for name, how in methods.items() if (scene, name, seed) not in done
                }:
                    futures[
                        client.submit(partial(trial, make, left, seed), priority=-seed, pure=False)
                    ] = scene, seed
        for future in as_completed(list(futures)):
            scene, seed = futures.pop(future)
            for name, scores in future.result().items():
                done[scene, name, seed] = scores
                if args.keep:
                    with args.keep.open("a") as file:
                        print(json.dumps([scene, name, seed, scores]), file=file)
    rows: dict[tuple[str, str], list[dict[str, float]]] = defaultdict(list)
    for (scene, name, seed), scores in done.items():
        rows[scene, name] += [scores] * (seed < args.trials)
    print(
        "| Scene | Method | Trials | "
        + " | ".join(title for title, _ in _COLUMNS.values())
        + " | Outside 2 std | Outliers found |"
    )
    print("|---" * (5 + len(_COLUMNS)) + "|")
    for scene in scenes:
        for name in methods:
            print(f"| {scene} | {name} | {len(rows[scene, name])} | {_cells(rows[scene, name])} |")


def _cells(trials: list[dict[str, float]]) -> str:
    cells = []
    for key, (_, digits) in _COLUMNS.items():
        values = [scores[key] for scores in trials]
        # The first trial's time includes compiling.
        centre = np.median(values) if key == "seconds" else np.mean(values)
        cells.append(
            f"{centre:.{digits}f}" + f" ± {np.std(values):.{digits}f}" * (key != "seconds")
        )
    for key in ("outside_2_std", "outlier_recall"):
        shares = [scores[key] for scores in trials if key in scores]
        cells.append(f"{np.mean(shares):.0%}" if shares else "-")
    return " | ".join(cells)

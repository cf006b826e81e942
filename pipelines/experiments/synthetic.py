"""The paper's synthetic table: every prior and two peers, with 0 and with 100 outliers."""

import argparse
from functools import partial
from pathlib import Path

import helen_dask as hd
from pipelines.experiments import trials


def scene_parser(description: str | None) -> argparse.ArgumentParser:
    parser = trials.parser(description, 100)
    parser.add_argument(
        "--library",
        type=lambda text: Path(text).resolve(),
        help="such as the USGS library (default: analytic spectra)",
    )
    parser.add_argument(
        "--leaf", choices=("leaf", "prospect"), default="leaf", help="the fifth material"
    )
    return parser


def scenes(args: argparse.Namespace, *outliers: int) -> trials.Scenes:
    variability = ("hapke", "hapke", "illumination", "illumination", args.leaf)
    make = partial(hd.simulate, library=args.library, variability=variability)
    return {f"{count} outliers": partial(make, outliers=count) for count in outliers}


if __name__ == "__main__":
    arguments = scene_parser(__doc__).parse_args()
    priors = trials.published("beta", "gaussian", "lognormal", "gamma", "uniform", "static")
    trials.run(scenes(arguments, 0, 100), trials.PEERS | priors | trials.DEFAULT, arguments)

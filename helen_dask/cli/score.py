"""Score a result against a simulated scene."""

import argparse
import json

_LINES = {
    "sam": "SAM                {:.2f} degrees",
    "mse_db": "MSE                {:.1f} dB",
    "rmse": "abundance RMSE     {:.4f}",
    "outside_2_std": "outside 2 std      {:.1%}",
    "outlier_precision": "outlier precision  {:.2f}",
    "outlier_recall": "outlier recall     {:.2f}",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT")
    parser.add_argument("truth", metavar="TRUTH", help="the scene from 'helen simulate'")
    parser.add_argument("--json", action="store_true", help="for programs")


def as_lines(scores: dict[str, float]) -> str:
    return "\n".join(line.format(scores[name]) for name, line in _LINES.items())


def run(args: argparse.Namespace) -> None:
    from helen_dask.simulation import score

    scores = score(args.result, args.truth)
    print(json.dumps(scores, indent=2) if args.json else as_lines(scores))

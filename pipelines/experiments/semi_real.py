"""The paper's semi-real table, on any cubes with reference abundances, such as Urban."""

from functools import partial
from pathlib import Path

import helen_dask as hd
from pipelines.experiments import trials

if __name__ == "__main__":
    parser = trials.parser(__doc__, 10)
    parser.add_argument(
        "--scene",
        nargs=3,
        action="append",
        required=True,
        metavar=("CUBE", "REFERENCE", "SCALE"),
        help="SCALE takes the cube to reflectance",
    )
    parser.add_argument("--purest", type=float, nargs="+", default=[0.8], help="the paper's is 0.8")
    arguments = parser.parse_args()
    scenes: trials.Scenes = {
        f"{Path(cube).stem}, purest {purest}": partial(
            hd.simulate_from,
            hd.open_cube(cube, scale=float(scale)),
            Path(reference).resolve(),
            purest=purest,
        )
        for cube, reference, scale in arguments.scene
        for purest in arguments.purest
    }
    trials.run(
        scenes, trials.PEERS | trials.published("beta", "gaussian") | trials.DEFAULT, arguments
    )

"""The paper's patch-size table. The true blocks are 5 pixels wide."""

from pipelines.experiments import synthetic, trials

if __name__ == "__main__":
    arguments = synthetic.scene_parser(__doc__).parse_args()
    methods = {
        f"{name}, patch {side}": method | {"patch_size": side}
        for name, method in trials.published("beta", "gaussian").items()
        for side in (4, 5, 10)
    }
    trials.run(synthetic.scenes(arguments, 0, 100), methods, arguments)

"""The kernels that the image compiles, and how a process finds them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import helen_dask as hd
from deploy import compile_kernels, kernel_cache
from helen_dask.settings import MODELS, RULES

V3, V4 = (kernel_cache.LEVELS[name] for name in ("x86-64-v3", "x86-64-v4"))


def chosen(cache, flags, **environment):
    kernel_cache.choose(environment, cache, flags)
    return environment.get("NUMBA_CPU_NAME")


def test_the_best_level_that_was_compiled_and_that_the_processor_has(tmp_path):
    assert chosen(tmp_path, V4) is None
    for level in ("generic", "x86-64-v3"):
        (tmp_path / level).mkdir()
    assert chosen(tmp_path, V4) == chosen(tmp_path, V3) == "x86-64-v3"
    (tmp_path / "x86-64-v4").mkdir()
    assert chosen(tmp_path, V4) == "x86-64-v4" and chosen(tmp_path, V3 - {"fma"}) == "generic"
    assert chosen(tmp_path, V4, NUMBA_CACHE_DIR="/mine") is None


def test_a_worker_on_another_processor_and_a_read_only_disk_compiles_nothing(tmp_path, monkeypatch):
    level = kernel_cache.levels_of(kernel_cache.processor_flags())[0]
    (tmp_path / "double.py").write_text(
        "import numba\n@numba.njit(cache=True)\ndef double(x): return 2 * x\n"
    )

    def hits(settings, before=""):
        code = f"{before}\nfrom double import double as d; d(1); print(len(d.stats.cache_hits))"
        environment = os.environ | settings
        return int(
            subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
        )

    assert hits(kernel_cache.settings_for(level, tmp_path / "kernels" / level)) == 0
    settings = {}
    monkeypatch.setattr(os, "access", lambda *_: False)
    kernel_cache.choose(settings, tmp_path / "kernels", kernel_cache.processor_flags())
    shutil.rmtree(tmp_path / "kernels")
    other = "import llvmlite.binding as b; b.get_host_cpu_name = lambda: 'znver2'"
    assert hits(settings, other) == 1


def test_the_warm_up_runs_every_model_and_prior(monkeypatch):
    ran, unmix = [], hd.unmix

    def noted(*arguments, **options):
        result = unmix(*arguments, **options)
        ran.extend([result.attrs["model"], result.attrs["prior"], tuple(result.endmember.values)])
        return result

    monkeypatch.setattr(hd, "unmix", noted, raising=False)
    compile_kernels.warm_up()
    assert set(ran) >= {*MODELS, *RULES["prior"].words, ("a", "b", "c")}


def test_the_image_is_given_every_file_that_it_copies():
    folder = Path(compile_kernels.__file__).parent
    allowed = (folder / "Dockerfile.dockerignore").read_text().split()
    for line in (folder / "Dockerfile").read_text().splitlines():
        if line.startswith("COPY") and "--from" not in line:
            for source in line.split()[1:-1]:
                assert f"!{source}" in allowed and (folder.parent / source).exists()

"""deploy/slurm.py against stand-ins for SLURM's commands, which run each job on this machine."""

import contextlib
import os
import signal
import sys

import numpy as np
import pytest

from deploy import slurm
from tests.processes import wait_until
from tests.scenes import mixture

# A job's id is that of its process group, and it is in the queue for as long as its file is there.
COMMANDS = {
    "sbatch": """script=$(cat "$1")
        setsid bash -c 'touch "queue/$$"; echo $$; exec >/dev/null; bash -c "$0"; rm "queue/$$"' \\
            "${JOB:-$script}" 2>/dev/null | head -1 | tee -a submitted &
        """,
    "squeue": "ls queue",
    "scancel": 'rm "queue/$1" && kill -s KILL -- "-$1"',
}
JOB = ["--interface", "lo", "--jobs", "1", "--cores", "2", "--memory", "2GB"]


@pytest.fixture
def queue(tmp_path, monkeypatch):
    (tmp_path / "queue").mkdir()
    for name, script in COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(slurm, "POLL_SECONDS", 0.1)
    yield tmp_path / "queue"
    for job in (tmp_path / "queue").iterdir():
        with contextlib.suppress(ProcessLookupError):
            os.killpg(int(job.name), signal.SIGKILL)


def test_a_job_that_reaches_its_walltime_is_replaced(queue, monkeypatch):
    seen, add_worker = [], slurm.Jobs.add_worker

    def noted(self, scheduler, worker):
        seen.append(scheduler.workers[worker].name)
        add_worker(self, scheduler, worker)

    def helen(arguments):
        wait_until(lambda: len({name.partition("-")[0] for name in seen}) == 2)
        return 0

    monkeypatch.setattr(slurm.Jobs, "add_worker", noted)
    monkeypatch.setattr(slurm, "helen", helen)
    monkeypatch.setattr(slurm, "lifetime_flags", lambda _: ["--lifetime", "4s"])
    assert slurm.main(slurm.parse(JOB)) == 0
    assert len(queue.with_name("submitted").read_text().split()) >= 2 and not list(queue.iterdir())


def test_jobs_that_never_bring_a_worker_stop_the_run(queue, monkeypatch, capfd):
    monkeypatch.setenv("JOB", f"{sys.executable} -c pass")
    np.save("cube.npy", mixture()[0].values)
    assert slurm.main(slurm.parse([*JOB, "--", "cube.npy", "-o", "r.zarr"])) == 1
    assert "3 SLURM jobs in a row ended" in capfd.readouterr().err


def test_a_refused_job_is_reported_at_once(queue, capfd):
    queue.with_name("sbatch").write_text("#!/bin/sh\necho invalid partition >&2; exit 1\n")
    assert slurm.main(slurm.parse(JOB)) == 2 and "invalid partition" in capfd.readouterr().err


def test_every_form_of_walltime():
    forms = {"90": 5400, "5:30": 330, "2:00:00": 7200, "1-2": 93600, "1-0:30": 88200}
    assert {text: slurm.walltime_seconds(text) for text in forms} == forms
    assert slurm.lifetime_flags("UNLIMITED") == []
    with pytest.raises(SystemExit):
        slurm.parse([*JOB, "--walltime", "2h"])

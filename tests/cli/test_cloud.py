"""TLS and S3, against servers of the test's own on loopback."""

import datetime
import os

import fsspec
import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from moto.server import ThreadedMotoServer

import helen_dask as hd
from helen_dask.engine import writing
from helen_dask.io.locations.paths import shown
from helen_dask.io.stores.output import claimed
from tests.files import VALUES, write_envi, write_tiff
from tests.processes import BIN, free_port, helen, listening, running, wait_until
from tests.scenes import mixture

CUBE, FEW = mixture()[0], {"max_iter": 4, "tol": 0}
SECRET = "dummy-secret-key"


def certificate(folder, name, issuer=None):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    signer, authority = issuer or (key, subject)
    day = datetime.timedelta(1)
    usage = x509.KeyUsage(True, False, False, False, False, issuer is None, False, False, False)
    made = (
        x509.CertificateBuilder(
            authority, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
        )
        .add_extension(x509.BasicConstraints(issuer is None, None), True)
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False
        )
        .sign(signer, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / f"{name}.crt").write_bytes(made.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return key, subject


def test_a_separate_cluster_over_tls(tmp_path):
    certificate(tmp_path, "node", certificate(tmp_path, "ca"))
    certificate(tmp_path, "stranger")
    np.save(tmp_path / "cube.npy", CUBE.values)
    port, own = free_port(), ["--tls-cert", "node.crt", "--tls-key", "node.key"]
    address = f"tls://127.0.0.1:{port}"
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--tls-ca-file",
        "ca.crt",
        *own,
    ]
    job = [
        "unmix",
        "cube.npy",
        "-o",
        "r.zarr",
        "-n",
        3,
        "--max-iter",
        4,
        "--tol",
        0,
        "--tls-ca",
        "ca.crt",
    ]
    with (
        running(
            BIN / "dask", "scheduler", "--protocol", "tls", "--port", port, *common, cwd=tmp_path
        ),
        running(BIN / "dask", "worker", address, "--nthreads", 2, *common, cwd=tmp_path),
    ):
        wait_until(lambda: listening(port))
        refused = helen(
            *job,
            "--scheduler",
            address,
            "--wait",
            1,
            "--tls-cert",
            "stranger.crt",
            "--tls-key",
            "stranger.key",
            cwd=tmp_path,
        )
        assert refused.returncode == 2 and "Cannot join" in refused.stderr, refused.stderr
        done = helen(*job, *own, cwd=tmp_path, env=os.environ | {"DASK_SCHEDULER_ADDRESS": address})
        assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(
        hd.open_result(tmp_path / "r.zarr").abundance, hd.unmix(CUBE, 3, **FEW).abundance, atol=1e-4
    )


@pytest.fixture
def bucket(monkeypatch):
    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "ACCESS_KEY_ID": "dummy",
        "SECRET_ACCESS_KEY": SECRET,
        "EC2_METADATA_DISABLED": "true",
        "DEFAULT_REGION": "us-east-1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    files = fsspec.filesystem("s3", use_listings_cache=False)
    files.mkdir("scenes")
    yield files
    files.clear_instance_cache()
    server.stop()


def test_input_output_and_checkpoints_in_a_bucket(bucket, tmp_path, monkeypatch):
    write_envi(tmp_path, CUBE.values, "bil")
    write_tiff(tmp_path / "small.tif")
    hd.open_cube(tmp_path / "small.tif").to_netcdf(tmp_path / "small.nc", engine="h5netcdf")
    for path in tmp_path.iterdir():
        bucket.put_file(str(path), f"scenes/{path.name}")
    for name in ("small.tif", "small.nc"):
        np.testing.assert_allclose(hd.open_cube(f"s3://scenes/{name}").reflectance, VALUES, 1e-6)

    cube, output, job = (
        hd.open_cube("s3://scenes/scene.*"),
        "s3://scenes/r.zarr",
        FEW | {"sample_pixels": 0, "overwrite": True},
    )
    hd.unmix(cube, 2, output=output, **job)
    with (
        claimed(output, "result", overwrite=True),
        pytest.raises(hd.InputError, match="Another job"),
    ):
        hd.unmix(cube, 3, output=output, **job)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(writing, "save_groups", lambda *_: 1 / 0)
        hd.unmix(cube, 3, output=output, checkpoint_seconds=0, **job)
    assert hd.open_result(output).sizes["endmember"] == 2

    done = helen(
        "unmix",
        "s3://scenes/scene.img",
        "-o",
        output,
        "-n",
        3,
        "--max-iter=4",
        "--tol=0",
        "--sample-pixels=0",
        "--resume",
        "--workers=1",
    )
    assert (
        done.returncode == 0 and "resuming after 4" in done.stderr and SECRET not in done.stderr
    ), done.stderr
    np.testing.assert_allclose(
        hd.open_result(output).abundance,
        hd.unmix(CUBE, 3, sample_pixels=0, **FEW).abundance,
        atol=1e-4,
    )
    assert not bucket.exists("scenes/r.zarr.partial") and SECRET.encode() not in bucket.cat(
        "scenes/r.zarr/zarr.json"
    )
    hd.export(output, "s3://scenes/maps.tif")
    assert hd.open_cube("s3://scenes/maps.tif").sizes["band"] == 3


def test_credentials_in_a_url_are_never_shown():
    assert (
        shown("no s3://key:se/cret@scenes/a.tif?X-Amz-Signature=abc here")
        == "no s3://scenes/a.tif here"
    )

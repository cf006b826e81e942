"""Stacks of bands, pages, gzip, GDAL's other formats, and more sensors."""

import gzip
import pickle
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
import rasterio.shutil
import tifffile
import xarray as xr
from affine import Affine
from PIL import Image

import helen_dask as hd
from tests.files import UTM, WAVELENGTH, listed, write_envi
from tests.io.cubes.made import (
    BANDS,
    COLUMNS,
    COUNTS,
    CUBE,
    FIRST,
    ROWS,
    lies_at,
    reads,
    refused,
    warns,
    with_wavelengths,
    write_hdf5,
    write_raster,
)  # fmt: skip

HERE = Path()
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def write_bands(pattern, labels=range(1, BANDS + 1), values=CUBE, **profile):
    return [
        write_raster(pattern.format(label), values[..., band : band + 1], **profile)
        for band, label in enumerate(labels)
    ]


@pytest.mark.parametrize(
    "labels", [range(1, 13), [*(f"{n:02}" for n in range(1, 9)), "8A", "09", "11", "12"]]
)
def test_one_file_a_band(labels):
    files = write_bands("T11_20240101_B{}.tif", labels)
    for source in ("T11_*.tif", sorted(files), files, HERE):
        lies_at(reads(source))
    reads(files[:3][::-1], CUBE[..., 2::-1])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(reads(files))).reflectance, CUBE, 1e-6)


def test_a_product_of_bands_with_its_other_files():
    stored, expected = (COUNTS + 1000).astype("u2"), CUBE.copy()
    stored[0, 0, 3], expected[0, 0] = 0, np.nan
    write_bands("LC08_SR_B{}.TIF", values=stored, nodata=0)
    write_raster("LC08_QA_PIXEL.TIF", np.eye(ROWS, COLUMNS, dtype="u1")[..., None])
    write_raster("LC08_TCI.TIF", CUBE[..., :3])
    Path("LC08_MTL.txt").write_text("GROUP = LANDSAT_METADATA_FILE")
    with warns("LC08_QA_PIXEL.TIF, LC08_TCI.TIF"):
        reads("LC08_*", expected, scale=1e-4, offset=-0.1)
    expected[np.eye(ROWS, COLUMNS, dtype=bool)] = np.nan
    reads("*_B*", expected, scale=1e-4, offset=-0.1, mask="LC08_QA_PIXEL.TIF")


def test_bands_of_two_resolutions():
    write_bands("B{}.tif", (2, 3))
    coarse = CUBE[::2, ::2, 2:3]
    write_raster("B11.tif", coarse, transform=UTM @ Affine.scale(2))
    with warns("coarser pixels.*B11"):
        lies_at(reads("B*.tif", np.dstack([CUBE[..., :2], coarse.repeat(2, 0).repeat(2, 1)])))


def test_stacks_of_tiles_make_a_mosaic():
    write_bands("west_B{}.tif", (1, 2, 3))
    write_bands("east_B{}.tif", (1, 2, 3), transform=UTM @ Affine.translation(COLUMNS, 0))
    lies_at(reads("*.tif", np.hstack([CUBE[..., :3]] * 2)))
    Path("east_B3.tif").unlink()
    refused("*.tif", "different grids")
    refused(["west_B1.tif", "east_B2.tif"], "different grids")


def test_dates_of_one_band_are_no_stack():
    refused(write_bands("red_2024-01-0{}.tif", (1, 2, 3)), "several dates")
    refused(write_bands("{}_B04.tif", ("before", "after")), "band 4 of the same ground")


def test_a_snap_product():
    Path("s.data").mkdir()
    Path("s.dim").write_text("<Dimap_Document/>")
    for band in range(BANDS + 1):
        extra = f"wavelength = {{{WAVELENGTH[band]}}}" if band < BANDS else ""
        extra += "\ndata gain values = {1.0E-4}"
        write_envi(HERE, COUNTS[..., band % BANDS, None], dtype=">i2", extra=extra)
        for ending in ("img", "hdr"):
            Path(f"scene.{ending}").rename(
                f"s.data/{f'B{band + 1}' if band < BANDS else 'dem'}.{ending}"
            )
    for source in ("s.dim", "s.data", "s.data/*.hdr", "s.data/*"):
        with warns("no spectral bands: dem.img"):
            reads(source, CUBE, WAVELENGTH)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy", "zarr"])
def test_one_variable_a_band(engine):
    data = xr.Dataset({f"B{n + 1}": (("time", "y", "x"), FIRST[n, None]) for n in range(BANDS)})
    data["SCL"] = data.B1.astype("i2")
    data.B2.encoding = {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -1}
    for name, some in (("one", data), ("two", xr.concat([data, data], "time"))):
        if engine == "zarr":
            some.to_zarr(name, consolidated=False)
        else:
            some.to_netcdf(name, engine=engine)
    reads("one")
    refused("two", "2 dates")
    refused("two", "time axis", variable="B4")


def test_variables_named_for_their_wavelengths():
    kinds = {"rhos": FIRST, "rhot": 2 * FIRST}
    layers = {f"{k}_{nm:.0f}": v[n] for k, v in kinds.items() for n, nm in enumerate(WAVELENGTH)}
    refused(write_hdf5("a.h5", layers), "'rhos', 'rhot'")
    reads("a.h5", CUBE, WAVELENGTH, variable="rhos")


def test_one_page_a_band():
    first, *others = (Image.fromarray(band.astype("f4")) for band in FIRST)
    first.save("a.tif", save_all=True, append_images=[*others, first.resize((4, 4))])
    reads("a.tif")
    tifffile.imwrite("b.tif", FIRST.astype("f4"), imagej=True)
    reads("b.tif")
    tifffile.imwrite("c.tif", FIRST, ome=True, metadata={"axes": "CYX"})
    reads("c.tif")
    tifffile.imwrite("d.tif", CUBE)  # a page for each row
    refused("d.tif", "--axes")
    reads("d.tif", axes="y,x,band")
    tifffile.imwrite("e.tif", np.stack([CUBE] * 2), photometric="minisblack", planarconfig="contig")
    with warns("only the first is read"):
        reads("e.tif")


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_gzipped_envi(interleave):
    path = write_envi(HERE, CUBE, interleave, ">f4", "file compression = 1", offset=7)
    plain = path.read_bytes()
    reads(path)  # unpacked, with its header as it was
    path.write_bytes(gzip.compress(plain))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(reads(path))).reflectance, CUBE, 1e-6)
    path = path.rename("scene.img.gz")
    reads(path), reads("scene.hdr")
    path.write_bytes(gzip.compress(plain[:-8]))
    refused(path, f"unpacks to {len(plain) - 8} bytes")
    path.write_bytes(gzip.compress(plain)[:-30])
    refused(path, "Cannot read")


def test_a_real_gzipped_cube(real_file):
    stored = gzip.decompress(real_file("berlin/EnMAP_BerlinUrbanGradient.bsq").read_bytes())
    expected = np.frombuffer(stored, "<i2").reshape(177, 80, 60).transpose(1, 2, 0)
    reads(real_file("berlin/EnMAP_BerlinUrbanGradient.hdr"), expected)


@pytest.mark.parametrize(
    ("driver", "name"),
    [
        ("VRT", "b.vrt"), ("JP2OpenJPEG", "b.jp2"), ("EHdr", "b.bil"), ("PDS4", "b.xml"),
        ("ISIS3", "b.cub"), ("HFA", "b.img"), ("ERS", "b.ers"), ("PCIDSK", "b.pix"),
    ],
)  # fmt: skip
def test_whatever_gdal_opens(driver, name):
    write_raster("a.tif", COUNTS, edit=with_wavelengths)
    lossless = {"reversible": "YES", "quality": 100} if name.endswith("jp2") else {}
    rasterio.shutil.copy("a.tif", name, driver=driver, **lossless)
    cube = reads(name, COUNTS, WAVELENGTH if driver in ("VRT", "JP2OpenJPEG") else None)
    with rasterio.open(name) as raster:
        assert cube.rio.transform().almost_equals(raster.transform)


def test_esri_and_pds_labels():
    COUNTS.transpose(0, 2, 1).tofile("a.bil")
    sizes = f"BYTEORDER I\nLAYOUT BIL\nNROWS {ROWS}\nNCOLS {COLUMNS}\nNBANDS {BANDS}\nNBITS 16\n"
    Path("a.hdr").write_text(
        f"{sizes}WAVELENGTHS\n{' '.join(map(str, WAVELENGTH))}\nWAVELENGTHS_END"
    )
    reads("a.bil", COUNTS, WAVELENGTH), reads("a.hdr", COUNTS)
    plain = Path("a.hdr").read_text()
    Path("a.hdr").write_text(plain, "utf-8-sig")
    refused("a.bil", "ESRI.*byte-order mark")
    Path("a.hdr").write_text(plain)
    Path("a.bil").write_bytes(Path("a.bil").read_bytes()[:-100])
    refused("a.bil", f"{COUNTS.nbytes - 100} bytes")
    COUNTS.transpose(2, 0, 1).tofile("p.img")
    Path("p.lbl").write_text(
        f"PDS_VERSION_ID = PDS3\nRECORD_TYPE = FIXED_LENGTH\nRECORD_BYTES = {2 * COLUMNS}\n"
        f'^IMAGE = "p.img"\nOBJECT = IMAGE\nLINES = {ROWS}\nLINE_SAMPLES = {COLUMNS}\n'
        f"BANDS = {BANDS}\nSAMPLE_TYPE = LSB_INTEGER\nSAMPLE_BITS = 16\nSCALING_FACTOR = 0.0001\n"
        "BAND_STORAGE_TYPE = BAND_SEQUENTIAL\nEND_OBJECT = IMAGE\nEND\n"
    )
    reads("p.lbl"), reads("p.img")


def test_what_is_no_image_says_so():
    Path("a.csv").write_text("x,y,z\n1,1,1\n2,1,1\n1,2,1\n2,2,1\n")
    refused("a.csv", "known format")
    Path("a.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(99))
    refused("a.hdf", "HDF4")
    rasterio.shutil.copy(write_raster("a.tif"), "b.vrt", driver="VRT")
    Path("a.tif").unlink()
    refused("b.vrt", "a.tif")


ENMAP = "bandID", "wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand"
DESIS = "band", "wavelengthCenterOfBand", "wavelengthWidthOfBand", "gainOfBand", "offsetOfBand"


def write_metadata(path, keys=ENMAP, offsets=(0,) * BANDS, more=""):
    bands = ""
    for centre, offset in zip(WAVELENGTH, offsets, strict=True):
        cells = zip(keys[1:], (centre, 8, 1e-4, offset), strict=True)
        bands += f"<{keys[0]}>{''.join(f'<{k}>{v}</{k}>' for k, v in cells)}</{keys[0]}>"
    listing = f"<bandCharacterisation>{bands}</bandCharacterisation>"
    Path(path).write_text(f"<root><specific>{more}{listing}</specific></root>")


@pytest.mark.parametrize(("keys", "sensor"), [(ENMAP, "EnMAP"), (DESIS, "DESIS")])
@pytest.mark.parametrize("ending", [".tif", "_COG.tiff"])
def test_enmap_and_desis(keys, sensor, ending):
    stored, offsets = COUNTS.astype("u2"), np.linspace(0.04, 0.01, BANDS)
    stored[:3] = 0
    write_metadata("P-METADATA.xml", keys, offsets, "<backgroundValue>0</backgroundValue>")
    write_raster("P-QL_QUALITY.tif", stored[..., :1])
    image = write_raster(f"P-SPECTRAL_IMAGE{ending}", stored)
    for source in (image, "P-METADATA.xml", HERE):
        cube = reads(source, np.where(stored, CUBE + offsets, np.nan), WAVELENGTH)
        assert cube.encoding["format"] == sensor
    refused(write_raster(image, stored[..., 1:]), "describes 12 bands, but the image has 11")


def test_desis_with_its_header_too():
    write_metadata("D-METADATA.xml", DESIS)
    gains = f"wavelength = {listed(WAVELENGTH)}\ndata gain values = {listed([1e-4] * BANDS)}"
    Path("D-SPECTRAL_IMAGE.hdr").write_text(f"ENVI\nbands = {BANDS}\n{gains}")
    reads(write_raster("D-SPECTRAL_IMAGE.tif", COUNTS), CUBE, WAVELENGTH)
    with warns("already look like reflectance"):
        reads(write_raster("D-SPECTRAL_IMAGE_smoothed.tif", CUBE), CUBE, WAVELENGTH)


def test_enmap_l1b():
    write_metadata("E-METADATA.XML")
    for name, bands in (("VNIR", slice(5)), ("SWIR", slice(5, None))):
        image = write_raster(f"E-SPECTRAL_IMAGE_{name}.TIF", COUNTS[..., bands])
        reads(image, CUBE[..., bands], WAVELENGTH[bands])
    refused(HERE, "EnMAP L1B")
    refused("E-METADATA.XML", "EnMAP L1B.*E-SPECTRAL_IMAGE_VNIR.TIF")


def test_pace():
    with h5netcdf.File("l2.nc", "w") as file:
        file.dimensions = {"number_of_lines": ROWS, "pixels_per_line": COLUMNS, "wavelength_3d": 12}
        file.create_variable(
            "sensor_band_parameters/wavelength_3d", ["wavelength_3d"], data=WAVELENGTH
        )
        for name in ("Rrs", "Rrs_unc"):
            stored = file.create_variable(
                f"geophysical_data/{name}", [*file.dimensions], data=COUNTS - 3000
            )
            stored.attrs.update(scale_factor=1e-4, add_offset=0.3)
        bent = np.add.outer(np.arange(ROWS), np.arange(COLUMNS) ** 2) / 100
        for name in ("latitude", "longitude"):
            file.create_variable(f"navigation_data/{name}", [*file.dimensions][:2], data=bent)
    for variable in (None, "Rrs", "geophysical_data/Rrs"):
        with warns("a latitude and a longitude for each pixel"):
            reads("l2.nc", CUBE, WAVELENGTH, variable=variable)
    arrays = {}
    for n, detector in enumerate(("blue", "red", "SWIR")):
        arrays[f"observation_data/rhot_{detector}"] = FIRST[4 * n : 4 * n + 4]
        arrays[f"sensor_band_parameters/{detector}_wavelength"] = WAVELENGTH[4 * n : 4 * n + 4]
    assert reads(write_hdf5("l1.nc", arrays), CUBE, WAVELENGTH).encoding["format"] == "PACE OCI"


@pytest.mark.parametrize("level", ["L1", "L2B", "L2C"])
def test_other_levels_of_prisma(level):
    arrays, attrs, fields = {}, {}, f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields"
    for arm, bands in (("Vnir", slice(5)), ("Swir", slice(5, None))):
        arrays[f"{fields}/{arm.upper()}_Cube"] = COUNTS[..., bands].transpose(0, 2, 1).astype("u2")
        attrs |= {f"List_Cw_{arm}": WAVELENGTH[bands], f"List_Fwhm_{arm}": 9}
        if level == "L1":
            attrs |= {f"ScaleFactor_{arm}": 1e4, f"Offset_{arm}": 0}
        else:
            attrs |= {f"L2Scale{arm}Min": 0, f"L2Scale{arm}Max": 6.5535}
    reads(write_hdf5("p.he5", arrays, **attrs), CUBE, WAVELENGTH)
    reads("p.he5", CUBE[..., :5], WAVELENGTH[:5], variable=f"{fields}/VNIR_Cube")
    refused(write_hdf5("q.he5", arrays), f"PRISMA {level}")


def test_a_group_named_like_emits_is_not_emit():
    arrays = {"data/cube": FIRST, "sensor_band_parameters/wavelength": WAVELENGTH}
    assert reads(write_hdf5("a.h5", arrays), CUBE, WAVELENGTH).encoding["format"] == "NetCDF"
    assert hd.open_cube("a.h5").good_band.all()

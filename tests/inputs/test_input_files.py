"""Files: which are found, what is read from them, and which are refused."""

import bz2
import gzip
import os
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from hypothesis import given
from hypothesis import strategies as st
from rawfiles import RAMP, Observer, calibrated, exposures, header, image, says, surveyed, write

import crowdia
from crowdia import Flag, InputError
from crowdia.config.loading import load_config
from crowdia.ingest.folders import find_files
from crowdia.io.fits import cards, hdus
from crowdia.io.headers.dialect import KEYWORDS
from crowdia.io.tables.ecsv import read_table
from crowdia.pipeline.run import inspect

KNOWN = {"IMAGETYP": "light", "GAIN": 2.0, "RDNOISE": 8.0}


def fpack(source, target, **options):
    data, own = fits.getdata(source, header=True)
    return write(target, None, extensions=[fits.CompImageHDU(data, own, **options)])


def test_frames_are_found_and_the_rest_is_ignored(tmp_path):
    plain = write(tmp_path / "a.fits", RAMP, KNOWN)
    content = plain.read_bytes()
    frames = [plain, fpack(plain, tmp_path / "b.fits.fz")]
    packers = {".gz": gzip.compress, ".bz2": bz2.compress}
    (tmp_path / "night 2").mkdir()
    for name in (
        *("c.fit", "d.fts", "E.FITS", "night 2/#3 é.fit"),
        *("f.fits.gz", "g.gz", "h.1.gz", "i.fit.bz2"),
    ):
        frames.append(tmp_path / name)
        frames[-1].write_bytes(packers.get(frames[-1].suffix, bytes)(content))
    for name in ("notes.txt", "a.fits.jpg", "._a.fits", "log.gz", "log.txt.gz", "Thumbs.db"):
        (tmp_path / name).write_bytes(gzip.compress(b"clouds"))
    (tmp_path / "loop").symlink_to(tmp_path)
    assert find_files([tmp_path]) == sorted(frames)
    for path in frames:
        np.testing.assert_array_equal(crowdia.read(path).data, RAMP)
    assert len(find_files([tmp_path], ["night 2/*", "*.GZ"])) == len(frames) - 4


def test_odd_names_reach_the_table_of_frames(tmp_path):
    observer = Observer(tmp_path / "raw")
    for name in ("#1 é.fits", os.fsdecode(b"caf\xe9.fits"), "=1+1.fits"):
        observer.science(name=name)
    rows = calibrated(tmp_path / "raw", tmp_path / "out")
    assert [row["status"] for row in rows.values()] == ["used"] * 3
    assert "#1 é.fits" in rows


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"])
def test_each_type_gives_its_values(tmp_path, dtype):
    values = (RAMP % 100).astype(dtype)
    plain = write(tmp_path / "a.fits", values, KNOWN)
    np.testing.assert_array_equal(crowdia.read(plain).data, values)


def test_an_image_in_an_extension_inherits_the_primary_header(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1.0])])
    path = write(tmp_path / "a.fits", None, KNOWN, [table, image(RAMP[None], cards={"GAIN": 4.0})])
    frame = crowdia.read(path)
    np.testing.assert_array_equal(frame.data, RAMP)
    np.testing.assert_allclose(frame.error**2, RAMP / 4 + (8 / 4) ** 2, rtol=1e-5)


@pytest.mark.parametrize(("name", "value"), [("ERR", 3.0), ("VAR", 9.0), ("IVAR", 1 / 9)])
@pytest.mark.parametrize("mask", ["BPM", "DQ"])
def test_errors_and_masks_are_read(tmp_path, name, value, mask):
    bad = (RAMP == 1100).astype(np.int16) * 512
    planes = [image(np.full(RAMP.shape, value), name), image(RAMP, "SCI"), image(bad, mask)]
    frame = crowdia.read(write(tmp_path / "a.fits", None, {}, planes))
    np.testing.assert_array_equal(frame.data, RAMP)
    np.testing.assert_allclose(frame.error[frame.usable], 3, rtol=1e-6)
    np.testing.assert_array_equal(frame.usable, bad == 0)


def test_placeholders_and_by_products_are_passed_over(tmp_path):
    planes = [image(0.0 * RAMP, "ERR"), image(RAMP, "MASK"), image(RAMP, "BKG")]
    path = write(tmp_path / "a.fits", RAMP, KNOWN, planes)
    (exposure,) = exposures(path)
    assert says(exposure, "ERR has no positive value")
    assert says(exposure, "MASK flags nearly every pixel")
    frame = crowdia.read(path)
    assert frame.usable.all()
    assert frame.error.min() > 4


@pytest.mark.parametrize(
    ("kind", "value"), [(StdDevUncertainty, 3), (VarianceUncertainty, 9), (InverseVariance, 1 / 9)]
)
def test_ccddata_files(tmp_path, kind, value):
    uncertainty = kind(np.full(RAMP.shape, value, float))
    CCDData(RAMP * 1.0, uncertainty, RAMP == 1100, unit="adu").write(tmp_path / "a.fits")
    frame = crowdia.read(tmp_path / "a.fits")
    np.testing.assert_allclose(frame.error[frame.usable], 3, rtol=1e-6)
    np.testing.assert_array_equal(frame.usable, RAMP != 1100)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, "BLANK"])
def test_an_undefined_pixel_is_flagged_and_nothing_else_changes(tmp_path, value, packed):
    blank = value == "BLANK"
    values = RAMP.astype(np.int16 if blank else np.float32)
    clean = crowdia.read(write(tmp_path / "clean.fits", values, KNOWN))
    values[3, 4] = -999 if blank else value
    own = KNOWN | {"BLANK": -999 if blank else None}
    if packed:
        tiles = fits.CompImageHDU(values, header(own), compression_type="GZIP_1", quantize_level=0)
        frame = crowdia.read(write(tmp_path / "a.fz", None, {}, [tiles]))
    else:
        frame = crowdia.read(write(tmp_path / "a.fits", values, own))
    assert np.argwhere(frame.mask).tolist() == [[3, 4]]
    assert frame.mask[3, 4] == Flag.INVALID
    np.testing.assert_array_equal(frame.data[frame.usable], clean.data[frame.usable])
    np.testing.assert_array_equal(frame.error[frame.usable], clean.error[frame.usable])


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    "card",
    [
        b"OBSERVER= 'no end",
        b"OBSERVER= 'Andr\xe9'",
        b"CCD-TEMP= -10,5",
        b"AIRMASS =  NaN",
        b"bad key = 1",
        b"DATE-LOC= 2019-11-19T20:41:48.288 / local",
        b"FOCUS   =\t12\0\0",
    ],
)
def test_a_malformed_card_draws_a_warning_and_the_frame_is_used(tmp_path, caplog, card, packed):
    path = write(tmp_path / "a.fits", RAMP, {"SPARE": 1} | KNOWN)
    path = fpack(path, tmp_path / "a.fz") if packed else path
    content = path.read_bytes()
    at = content.index(b"SPARE")
    path.write_bytes(content[:at] + card.ljust(80) + content[at + 80 :])
    frame = crowdia.read(path)
    np.testing.assert_array_equal(frame.data, RAMP)
    assert "malformed" in caplog.text
    frame.write(tmp_path / "b.fits")
    with fits.open(tmp_path / "b.fits") as written:
        written.verify("exception")
        assert written[0].header["GAIN"] == 2


@pytest.mark.parametrize("packed", [False, True])
def test_missing_padding_draws_a_warning(tmp_path, caplog, packed):
    path = write(tmp_path / "a.fits", RAMP, KNOWN)
    path = fpack(path, tmp_path / "a.fz") if packed else path
    path.write_bytes(path.read_bytes()[:-1000])
    np.testing.assert_array_equal(crowdia.read(path).data, RAMP)
    assert "padding" in caplog.text


def unusable(folder):
    """Files that are no frames, with their causes."""
    whole = Observer(folder).science(name="half.fits").read_bytes()
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1.0])])
    write(folder / "table.fits", None, {}, [table])
    write(folder / "cube.fits", np.zeros((5, 8, 8), np.int16))
    write(folder / "cmyg.fits", RAMP, {"BAYERPAT": "CMYG"})
    write(folder / "spectrum.fits", RAMP[0])
    (folder / "gone.fits").symlink_to(folder / "nowhere")
    for name, content in {
        "half.fits": whole[: len(whole) // 2],
        "head.fits": whole[:400],
        "half.fits.gz": gzip.compress(whole)[:4000],
        "empty.fits": b"",
        "page.fits": b"<html>404</html>",
    }.items():
        (folder / name).write_bytes(content)
    return {
        **dict.fromkeys(("half.fits", "head.fits", "half.fits.gz"), "truncated"),
        "cmyg.fits": "colour",
        "table.fits": "a table",
        "cube.fits": "a cube",
        "spectrum.fits": "one-dimensional",
        "gone.fits": "cannot be read",
        "empty.fits": "empty",
        "page.fits": "not a FITS file",
    }


def test_what_is_no_frame_is_rejected_with_its_cause_and_the_rest_go_on(tmp_path):
    causes = unusable(tmp_path / "raw")
    Observer(tmp_path / "raw").science(name="good.fits")
    rows = calibrated(tmp_path / "raw", tmp_path / "out")
    assert rows["good.fits"]["status"] == "used"
    for name, cause in causes.items():
        assert rows[name]["status"] == "rejected"
        assert cause in rows[name]["reason"]
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            crowdia.read(tmp_path / "raw" / name)


def test_a_wrong_colour_pattern_can_be_overruled(tmp_path):
    path = write(tmp_path / "a.fits", RAMP, {"BAYERPAT": "RGGB"})
    assert len(exposures(path, files=[{"colour": False}])) == 1


@given(st.booleans(), st.lists(st.tuples(st.integers(0, 1500), st.binary(max_size=4)), max_size=6))
def test_a_damaged_file_gives_a_frame_or_an_input_error(tmp_path_factory, packed, damage):
    folder = tmp_path_factory.mktemp("damaged")
    own = {"DATE-OBS": "2024-05-13T07:12:01", "TRIMSEC": "[1:22,1:20]", "BIASSEC": "[25:30,1:20]"}
    path = write(folder / "a.fits", RAMP, KNOWN | own)
    path = fpack(path, folder / "a.fz") if packed else path
    content = bytearray(path.read_bytes())
    for at, new in damage:
        at = 2880 + 2 * at if packed else at
        content[at : at + len(new)] = new
    path.write_bytes(content)
    try:
        assert np.isfinite(crowdia.read(path).data).all()
    except InputError as error:
        assert str(path) in str(error)


VALUES = st.one_of(
    st.sampled_from([0, -1, 1, 2, 60000.25, 2460000.75, 1e14, 1e300, 1e-300, True, "", "flat"]),
    st.sampled_from(["2024-05-13", "2024-05-13T07:12:01", "07:12:01", "TAI", "BD", "RA---TAN"]),
    st.builds("[{}:{},{}:{}]".format, *[st.integers(0, 32)] * 4),
)
KEYS = sorted({keys[0] for keys in KEYWORDS.values()} | {"DATASEC", "DATE-OBS", "UT", "BSCALE"})


@given(st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=15))
def test_any_values_of_known_keywords_are_read_and_inspected(tmp_path_factory, own):
    path = write(tmp_path_factory.mktemp("odd") / "a.fits", RAMP, own)
    # Nearly any value of BAYERPAT marks a mosaic, and one of no known pattern is refused.
    config = load_config({"input.files": [{"colour": False}]})
    assert np.isfinite(crowdia.read(path, config=config).error).all()
    assert "Plan" in list(inspect([path], config))


def claiming(path, values, blocks=0):
    text = cards.updated("", {"SIMPLE": True, "BITPIX": 16, "NAXIS": 2} | values) + "END"
    path.write_bytes(text.ljust(2880).encode() + bytes(2880 * blocks))
    return path


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"NAXIS1": 70_000, "NAXIS2": 10}, "over the limit"),
        ({"NAXIS1": 60_000, "NAXIS2": 60_000}, "over the limit"),
        ({"NAXIS1": 20_000, "NAXIS2": 20_000}, "truncated"),
        ({"NAXIS1": 10, "NAXIS2": 10, "GCOUNT": 10**12}, "over the limit"),
        ({"NAXIS1": -5, "NAXIS2": 10}, "no valid NAXIS1"),
    ],
)
def test_a_size_past_the_limits_is_refused_before_memory_is_taken(tmp_path, values, cause):
    path, read = claiming(tmp_path / "a.fits", values, 1), crowdia.read
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_tiles_that_claim_too_much_are_refused(tmp_path):
    path = fpack(write(tmp_path / "a.fits"), tmp_path / "a.fz")
    content = path.read_bytes()
    for key in ("ZNAXIS1", "ZNAXIS2"):
        at = content.index(key.encode())
        content = content[:at] + cards.card(key, 20_000).encode() + content[at + 80 :]
    path.write_bytes(content)
    with pytest.raises(InputError, match="cannot hold"):
        crowdia.read(path)


def test_an_endless_header_is_refused(tmp_path):
    path = tmp_path / "a.fits.gz"
    path.write_bytes(gzip.compress(b"SIMPLE  =".ljust(hdus.MAX_HEADER_BYTES + 2880), 1))
    with pytest.raises(InputError, match="header is over the limit"):
        crowdia.read(path)


def test_the_same_exposure_twice_is_used_once(tmp_path):
    observer = Observer(tmp_path)
    first, second = observer.science(), observer.science(store=np.float32)
    fpack(first, tmp_path / "copies" / "renamed.fz")
    (tmp_path / "001.fits.gz").write_bytes(gzip.compress(first.read_bytes()))
    fpack(second, tmp_path / "002.fits.fz", quantize_level=2)
    entries, plan = surveyed(tmp_path)
    assert [entry.label for entry in plan.science] == ["001.fits", "002.fits"]
    assert sum("duplicate" in entry.reason for entry in entries.values()) == 3


def test_different_frames_with_one_time_are_both_used(tmp_path):
    observer = Observer(tmp_path, **{"DATE-OBS": "2024-05-13T07:12:01"})
    observer.science(), observer.science()
    assert len(surveyed(tmp_path)[1].science) == 2


@pytest.mark.parametrize("flats", [False, True])
def test_a_raw_frame_and_its_calibrated_copy_are_one_exposure(tmp_path, flats):
    observer = Observer(tmp_path)
    data, own = fits.getdata(observer.science(name="raw.fits"), header=True)
    write(tmp_path / "reduced.fits", data - 1000.0, dict(own) | {"CALSTAT": "BDF"})
    observer.flats([3e4] * flats)
    (used,) = surveyed(tmp_path)[1].science
    assert used.label == ("raw.fits" if flats else "reduced.fits")


def test_the_name_of_an_object_stays_text(tmp_path):
    observer = Observer(tmp_path / "raw")
    names = ["../../x", "<script>", "=1+1", "/tmp", "masters"]
    for number, name in enumerate(names):
        observer.science(cards={"OBJECT": name, "FILTER": name, "RA": 50, "DEC": 10 * number})
    observer.flats([3e4], cards={"FILTER": "=2+2"})
    rows = calibrated(tmp_path / "raw", tmp_path / "out").values()
    assert {row["field"] for row in rows} == {"x", "script", "1+1", "tmp", "masters_2", ""}
    assert {row["filter"] for row in rows} == {"x", "script", "1+1", "tmp", "masters", "2+2"}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "raw"]
    assert len(read_table(tmp_path / "out" / "frames.ecsv")) == len(names) + 1


REFUSED = {
    "arange.fits": "a cube",
    "compressed_float_bzero.fits": "one-dimensional",
    "history_header.fits": "only a header",
    "lzw.fits.Z": "unpack it",
    **dict.fromkeys(("random_groups.fits", "tb.fits", "variable_length_table.fits"), "a table"),
}


@pytest.mark.parametrize("folder", ["cameras", "format"])
def test_real_files_give_the_values_of_astropy_or_their_cause(data, folder, command):
    paths = sorted((data / folder).iterdir())
    shown = command("inspect", data / folder).stdout
    for path in paths:
        assert path.name in shown
        if cause := REFUSED.get(path.name):
            with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
                crowdia.read(path)
            with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
                list(inspect([path], load_config()))
            continue
        frame = crowdia.read(path)
        with cards.quietly(), fits.open(path) as theirs:
            values = next(hdu.data for hdu in theirs if hdu.is_image and hdu.data is not None)
            defined = np.isfinite(values)
            # Scaled integers are rounded once here, and twice by astropy.
            np.testing.assert_allclose(
                frame.data[defined], values[defined], 2e-7, err_msg=path.name
            )
        np.testing.assert_array_equal(frame.mask & Flag.INVALID != 0, ~defined)
        assert "  kind " in "".join(inspect([path], load_config()))

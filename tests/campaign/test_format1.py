"""An output folder of format version 1 opens whole, and goes on. make_format1.py has made it."""

from contextlib import closing

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

import crowdia
from campaign.make_format1 import TINY, unpack
from campaign.support import files, watching
from crowdia.config.loading import inline
from crowdia.engine.provenance import Provenance
from crowdia.pipeline.calibrate import calibrate_frames
from crowdia.pipeline.steps import STEPS
from crowdia.pipeline.subtract import SubtractionResult
from crowdia.products.export import export
from crowdia.products.report import write_report

EPOCHS, SHAPE = 4, (64, 64)


@pytest.fixture
def old(tmp_path):
    return crowdia.open(unpack(tmp_path))


def test_its_tables_open(old):
    assert old.frames.meta["crowdia_format"] == 1
    assert set(old.frames["kind"]) == {"bias", "dark", "flat", "science"}
    assert (list(old.fields), old["bulge"].filters) == (["bulge"], ["R"])
    assert len(old["bulge"].epochs) == EPOCHS
    assert old["bulge"].completeness["injected"].sum() > 0
    assert old.sources["significance"][0] == pytest.approx(18.333, abs=1e-3)
    assert [old.sources[-1][key] for key in ("name", "x", "y", "forced")] == ["quiet", 15, 48, True]


def test_its_curves_and_stamps_are_those_of_its_differences(old):
    field, source = old["bulge"], old.sources[0]
    curve, stamps = old.light_curve(source["source_id"]), old.stamps(source["source_id"])
    assert list(curve["file"]) == list(field.epochs["file"])
    assert np.all(np.abs(curve["bjd_tdb"].value % 1 - (curve.time.jd % 1)) < 0.01)
    for point, name in zip(curve, field.epochs["difference"], strict=True):
        difference = crowdia.read_difference(old.path / name)
        (again,) = crowdia.measure(difference, [(source["x"], source["y"])])
        flux, error = (np.asarray(point[key]) for key in ("flux", "flux_err"))
        assert abs(again["flux"] - flux) < error
        if point["file"] == stamps.file:
            peak = difference.frame.data[round(source["y"]), round(source["x"])]
    middle = len(stamps.difference) // 2
    assert stamps.difference[middle, middle] == peak
    assert len(old.light_curve("quiet")) == EPOCHS


def test_its_frames_open(old):
    paths = [*old.path.glob("masters/*.fits"), *old.path.glob("bulge/R/calibrated/*.fits")]
    assert len(paths) == 3 + EPOCHS
    for frame in (old["bulge"].reference(), *map(crowdia.read, paths)):
        assert frame.shape == SHAPE
        assert frame.usable.mean() > 0.8


def test_its_report_and_exports_can_be_written(old, tmp_path):
    (old.path / "report.html").unlink()
    assert "quiet" in write_report(old).read_text("utf-8")
    written = list(export(old, tmp_path / "export", None, None, 25.0))
    assert {path.suffix for path in written} == {".ecsv", ".csv", ".vot", ".reg"}
    assert len(Table.read(tmp_path / "export/bulge_lightcurves.ecsv")) == EPOCHS * len(old.sources)


def test_its_settings_load(old):
    config = crowdia.load_config(old.path / "config.toml")
    assert config.output.compress
    assert config.reference.grid.endswith("bulge_0000.fits")


def test_its_record_still_vouches_for_its_products(old):
    with closing(Provenance(old.path)) as record:
        for name in old["bulge"].epochs["difference"].tolist():
            assert record.get(name, SubtractionResult, files=(name,)).result.flux_scale > 0


@pytest.fixture
def night(tmp_path):
    """The science frames of the same field, ten days later, and the settings of the first run."""
    TINY.write(tmp_path / "again")
    for path in sorted(tmp_path.glob("again/raw/bulge_*")):
        data, header = fits.getdata(path, header=True)
        header["DATE-OBS"] = (Time(header["DATE-OBS"]) + 10 * units.day).isot
        (tmp_path / "night").mkdir(exist_ok=True)
        fits.writeto(tmp_path / "night" / f"later_{path.name}", data, header)
    (tmp_path / "positions.csv").write_text("name,x,y\nquiet,15,48\n")
    return tmp_path / "night", [f"photometry.positions={inline(str(tmp_path / 'positions.csv'))}"]


def test_it_takes_a_new_night_without_its_raw_frames(old, night, caplog):
    real = old.sources[(old.sources["flags"] == 0) | old.sources["forced"]]
    before = {number: old.light_curve(number) for number in real["source_id"]}
    assert len(before) == 2
    places = {row["source_id"]: (row["x"], row["y"]) for row in old.sources}
    frames = [name for name in files(old.path) if "masters/" in name or "calibrated/" in name]
    config = crowdia.load_config(old.path / "config.toml", overrides=night[1])
    with watching(old.path) as written:
        new = crowdia.run(night[0], old.path, config=config)
    # The masters and the calibrated frames stay. All that follows from them is made anew.
    outdated = {line.partition(":")[0] for line in caplog.messages if "earlier crowdia" in line}
    assert outdated <= {step.name for step in STEPS[: STEPS.index(calibrate_frames) + 1]}
    assert written.isdisjoint(frames)
    assert set(new.frames["status"]) == {"used"}
    for number, curve in before.items():
        apart = np.hypot(
            *(new.sources[axis] - v for axis, v in zip("xy", places[number], strict=True))
        )
        assert apart.min() < 0.5
        longer = new.light_curve(int(new.sources["source_id"][apart.argmin()]))
        assert len(longer) == 2 * EPOCHS
        for column in ("mjd", "flags"):
            np.testing.assert_array_equal(longer[column][:EPOCHS], curve[column])
        # The same pixels give the same changes, whatever the new reference's own level.
        for again in (longer["flux"][:EPOCHS], longer["flux"][EPOCHS:]):
            change = again - curve["flux"]
            assert np.all(np.abs(change - change.mean()) < curve["flux_err"])


@pytest.mark.parametrize("killed", [False, True])
def test_update_refuses_to_lose_its_frames(old, night, killed):
    """That release removed frames.ecsv while it worked."""
    if killed:
        (old.path / "frames.ecsv").unlink()
    with pytest.raises(crowdia.OutputError, match=r"bulge_0000\.fits.*input\.gain was unset"):
        crowdia.update(old.path, night[0], overrides=[*night[1], "input.gain=9"])
    new = crowdia.update(old.path, night[0], overrides=night[1])
    assert len(new.light_curve("quiet")) == 2 * EPOCHS

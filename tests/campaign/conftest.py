"""The campaign of three nights, its output, and its output after two. Change only copies."""

import pytest

from campaign.support import EARLY, NIGHTS, copy_of, run


@pytest.fixture(scope="session")
def raw(tmp_path_factory):
    """The frames, in the folders early/ and late/."""
    folder = tmp_path_factory.mktemp("nights")
    NIGHTS.write(folder)
    late = [f"bulge_{number:04}.fits" for number in range(EARLY, NIGHTS.epochs)]
    for path in sorted((folder / "raw").iterdir()):
        night = path.parent / ("late" if path.name in late else "early")
        night.mkdir(exist_ok=True)
        path.rename(night / path.name)
    return folder / "raw"


@pytest.fixture(scope="session")
def whole(raw):
    """The output of one undisturbed run on all frames."""
    return run(raw, raw.parent / "whole").path


@pytest.fixture(scope="session")
def early(raw):
    """The output after two nights."""
    return run(raw / "early", raw.parent / "early").path


@pytest.fixture(scope="session")
def added(raw, early):
    """That output after the third night was added."""
    return run(raw / "late", copy_of(early, raw.parent / "added")).path


@pytest.fixture
def out(whole, tmp_path):
    """A copy of `whole`."""
    return copy_of(whole, tmp_path / "out")

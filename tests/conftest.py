"""What all tests share: the real frames, one simulated campaign, and the command line."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

import crowdia
from crowdia.simulate.campaign import Campaign

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")

SMALL = Campaign(size=160, epochs=10, nights=2, variables=4, strength=(20, 100), calibrations=3)


@pytest.fixture(scope="session")
def data():
    """The folder of real frames."""
    if not os.environ.get("CROWDIA_TEST_DATA"):
        pytest.skip("CROWDIA_TEST_DATA does not name the folder of real frames")
    return Path(os.environ["CROWDIA_TEST_DATA"])


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """A folder with the campaign `SMALL`: its frames in raw/, and truth.ecsv. Do not change it."""
    folder = tmp_path_factory.mktemp("small")
    SMALL.write(folder)
    return folder


@pytest.fixture(scope="session")
def reduced(small):
    """The results of `small`, on the grid of its first frame. Do not change them."""
    grid = small / "raw" / "bulge_0000.fits"
    return crowdia.run(small / "raw", small / "out", config={"reference.grid": grid})


@pytest.fixture(scope="session")
def command():
    """Runs the command line, and checks its exit status and that it gave no traceback."""

    def run(*arguments, status=0, **options):
        words = [sys.executable, "-m", "crowdia", *map(str, arguments)]
        done = subprocess.run(words, capture_output=True, text=True, timeout=600, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run

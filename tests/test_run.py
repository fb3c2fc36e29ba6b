"""A whole campaign on simulated frames."""

from astropy.table import Table
from crowdia.simulate.campaign import match


def test_every_variable_of_the_small_campaign_is_found(small, reduced):
    assert min(match(Table.read(small / "truth.ecsv"), reduced.sources)) >= 0
    assert set(reduced.frames["status"]) == {"used"}

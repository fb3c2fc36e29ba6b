"""Tables of positions keep their units and systems, whichever service or program has saved them."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from crowdia import InputError
from crowdia.io import text
from crowdia.io.tables.positions import placed, read_positions

#: Its declination has a sign that the degrees alone do not show.
STAR = SkyCoord("18h15m30s -00d17m06s")
RA, DEC = 273.875, -0.285
OLD, LATER = STAR.transform_to(FK4), STAR.transform_to(FK5(equinox="J2025"))
ECLIPTIC = STAR.transform_to(BarycentricMeanEcliptic)


def numbers(star, separator=","):
    return f"{star.spherical.lon.deg:.8f}{separator}{star.spherical.lat.deg:.8f}"


def written(form, meta=None, **columns):
    table = Table({name: np.atleast_1d(value) for name, value in columns.items()}, meta=meta)
    stream = io.StringIO() if form.startswith("ascii") else io.BytesIO()
    table.write(stream, format=form)
    return stream.getvalue()


def votable(fields, cells, head=""):
    row = "".join(f"<TD>{cell}</TD>" for cell in cells)
    return (
        f'<?xml version="1.0"?>\n<VOTABLE version="1.3"><RESOURCE>{head}<TABLE>{fields}'
        f"<DATA><TABLEDATA><TR>{row}</TR></TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )


def second_table():
    tables = Table({"note": ["a"]}), Table({"ra": [RA], "dec": [DEC]})
    fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)]).writeto(out := io.BytesIO())
    return out.getvalue()


@pytest.fixture
def read(tmp_path):
    def of(content):
        (tmp_path / "a").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_positions(tmp_path / "a")

    return of


def assert_is_the_star(positions):
    assert positions.on_sky
    # FK5 and ICRS differ by 0.03 arcseconds.
    assert SkyCoord(*positions.values.T, unit="deg").separation(STAR).arcsec.max() < 0.05


VIZIER = (
    "#\n#Coosys\tJ2000:\teq_FK5 J2000\n#-out=RAJ2000 DEJ2000\n\n#Table\tone:\n"
    "#Column\tKey\t(A6)\tIts name\t[ucd=meta.id;meta.main]\n"
    "#Column\tRAJ2000\t(A8)\tRight ascension (FK5) at Epoch=J1991.25\t[ucd=pos.eq.ra;meta.main]\n"
    'Key\t_x\t_y\tRAJ2000\tDEJ2000\n \tarcmin\tarcmin\t"h:m:s"\t"d:m:s"\n'
    "------\t---\t---\t--------\t---------\nRR Foo\t0.1\t0.2\t18 15 30\t-00 17 06\n"
    "\n#INFO\ta\tb\tc\td\n"
)
SIMBAD = (
    "C.D.S.  -  SIMBAD4\n\ncoord 18 15 30 -00 17 06 (ICRS, J2000, 2000.0), radius: 2 arcmin\n"
    "-----\n\nNumber of objects : 1\n\n"
    "#|identifier|typ|coord1 (FK4,B1950/1950)|coord2 (ICRS,J2000/2000)|#bib\n"
    "-|----------|---|-----------------------|------------------------|----\n"
    "1|RR Foo    |RR*|18 12 55.9 -00 18 06   |18 15 30.0 -00 17 06.0  |   3\n=========\n"
)
IPAC = (
    "\\fixlen = T\n\\EQUINOX = 'J2000'\n"
    "|designation|      ra|    dec|     x|     y|     z|\n"
    "|       char|  double| double|double|double|double|\n"
    "|           |     deg|    deg|      |      |      |\n"
    " RR Foo       273.875  -0.285  0.068 -0.998 -0.005\n"
)
DS9 = '# Region file format: DS9 version 4.1\nglobal color=green font="helvetica 10"\n'
NAMED = {
    "VizieR": VIZIER,
    "VizieR's columns": "Name   RAJ2000  DEJ2000\n       deg      deg\n------ -------- -------\n"
    "RR Foo 273.8750 -0.2850\n",
    "SIMBAD": SIMBAD,
    "SIMBAD with tabs": SIMBAD.replace("|", "\t"),
    "SIMBAD's VOTable": votable(
        '<FIELD name="MAIN_ID" datatype="char" arraysize="*"/>'
        '<FIELD name="RA_d" datatype="double" unit="deg"/>'
        '<FIELD name="DEC_d" datatype="double" unit="deg"/>',
        ["RR Foo", RA, DEC],
    ),
    "VSX": '"Name","AUID","Coords","Epoch"\n"RR Foo","","18 15 30.00 -00 17 06.0","2451950.5"\n',
    "VSX's VOTable": votable(
        '<FIELD id="name" name="Name"/><FIELD id="radec2000" name="Coords(J2000)"/>',
        ["RR Foo", f"{RA},{DEC}"],
    ),
    "Gaia": gzip.compress(
        b"designation,ref_epoch,ra,ra_error,dec,l,b\nRR Foo,2016.0,273.875,1,-0.285,2,3"
    ),
    "IRSA": IPAC,
    "IRSA's CSV": "designation,ra,dec,x,y,z\nRR Foo,273.875,-0.285,0.068,-0.998,-0.005\n",
    # astropy writes no minus before 00 degrees.
    "MRT": written("ascii.mrt", Name="RR Foo", at=STAR.reshape(1)).replace(" +00 ", " -00 "),
    "DS9": f'{DS9}fk5\ncircle(18:15:30,-0:17:06,3.0") # color=red text={{RR Foo}}\n',
    "DS9 in one line": f'galactic; point {numbers(STAR.galactic, " ")} # text="RR Foo"',
    "DS9 in FK4": f"{DS9}fk4\nbox({numbers(OLD)},2',2',0) # text={{RR Foo}}\n",
    "bzip2": bz2.compress(b'name ra dec\n"RR Foo" 18 15 30 -00 17 06\n'),
    "xz": lzma.compress(written("fits", name="RR Foo", ra=RA, dec=DEC)),
    "a note of two lines": 'name,note,ra,dec\r\nRR Foo,"faint\nin May",273.875,-0.285\r\n',
}
HOURS = RA / 15 * u.hourangle
UNNAMED = {
    "hours": f"RA (decimal hours),Dec\n{RA / 15},{DEC}",
    "hours by name": f"ra_hours;dec_deg\n{RA / 15};{DEC}",
    "hours in the cell": f"ra,dec\n{RA / 15}h,{DEC}d",
    "a row of units": f"ra,dec\nrad,rad\n{STAR.ra.rad},{STAR.dec.rad}",
    "arcseconds": f"ra [arcsec],dec [arcsec]\n{RA * 3600},{DEC * 3600}",
    "sexagesimal degrees": "ra (deg),dec (deg)\n273:52:30,-0:17:06",
    "parts": "RA_h,RA_m,RA_s,Dec_d,Dec_m,Dec_s\n18,15,30,-00,17,06",
    "offsets": f"x (arcsec),y (arcsec),\u0394RA,\u0394Dec,rad,ra,dec\n1,2,3,4,5,{RA},{DEC}",
    "a title": f"# RA and Dec of my stars\nList of RA Dec\nra dec\n{RA} {DEC}",
    "other notes": f"RA (H band),Dec (NGC 1950)\n{RA},{DEC}",
    "B1950": f"RA (B1950),Dec (B1950)\n{numbers(OLD)}",
    "1950": f"RA1950,DE1950\n{numbers(OLD)}",
    "J2000 beside B1950": f"RA (1950),Dec (1950),RA (2000),Dec (2000)\n1,2,{RA},{DEC}",
    "another equinox": f"RA (FK5 J2025),Dec\n{numbers(LATER)}",
    "an equinox for each row": f"ra,dec,equinox\n{numbers(OLD)},1950\n{RA},{DEC},J2000",
    "a frame for each row": f"ra,dec,frame\n{numbers(OLD)},fk4\n{RA},{DEC},b1950.fits",
    "a frame and an equinox": f"ra,dec,radesys,equinox\n{numbers(LATER)},FK5,2025",
    "galactic": f"GLON,GLAT\n{numbers(STAR.galactic)}",
    "galactic in one column": f"id|coord1 (Gal,J2000/2000)\n|{numbers(STAR.galactic, ' ')}",
    "ecliptic": f"elon,elat\n{numbers(ECLIPTIC)}",
    "ECSV in hours": written("ascii.ecsv", ra=HOURS, dec=DEC * u.deg),
    "an edited ECSV": written("ascii.ecsv", ra=HOURS, dec=DEC * u.deg, n=1).strip() + ".5",
    "VOTable in hours": written("votable", ra=HOURS, dec=DEC * u.deg),
    "IPAC in hours": written("ascii.ipac", ra=HOURS, dec=DEC * u.deg),
    "FITS in radians": written("fits", RA=STAR.ra.to(u.rad), DEC=STAR.dec.to(u.mas)),
    "FITS of 1950": written("fits", {"EQUINOX": 1950.0}, RA=OLD.ra.deg, DEC=OLD.dec.deg),
    "an image's name": written("ascii.ecsv", {"frame": "b1950.fits"}, ra=RA, dec=DEC),
    "FITS with two tables": second_table(),
    "SkyCoord in ECSV": written("ascii.ecsv", at=OLD.reshape(1)),
    "SkyCoord in FITS": written("fits", at=STAR.galactic.reshape(1)),
    "x and y in arcseconds": written("votable", X=1 * u.arcsec, Y=2 * u.arcsec, ra=RA, dec=DEC),
    "COOSYS and UCDs": votable(
        '<FIELD name="a" ucd="pos.eq.ra" ref="old" datatype="double" unit="deg"/>'
        '<FIELD name="d" ucd="pos.eq.dec" ref="old" datatype="double" unit="deg"/>',
        numbers(OLD).split(","),
        '<COOSYS ID="new" system="ICRS"/><COOSYS ID="old" system="eq_FK4" equinox="B1950"/>',
    ),
}


@pytest.mark.parametrize("kind", NAMED | UNNAMED)
def test_each_table_gives_the_star_without_a_warning(read, kind, caplog):
    positions = read((NAMED | UNNAMED)[kind])
    assert_is_the_star(positions)
    assert set(positions.names) == {"RR Foo" if kind in NAMED else ""}
    assert caplog.messages == []


IRAF = (
    "#K IRAF = NOAO version %-23s\n#\n#N ID    XCENTER   YCENTER   \\\n"
    "#U ##    pixels    pixels    \\\n#F %-9d  %-10.3f   %-10.3f\n#\n7        13.500    31.250\n"
)


@pytest.mark.parametrize(
    "content",
    [
        "x (1-based),y (1-based)\n13.5,31.25",
        "X(FITS)\tY(FITS)\n13.5\t31.25",
        "x (from 0),y\n12.5,30.25",
        "x (from one image),y\n12.5,30.25",
        "x (M 31),y (H)\n12.5,30.25",
        "x,y,z,ra,dec\n12.5,30.25,0.1,,",
        "x (mm),y (mm),X_IMAGE,Y_IMAGE\n1,2,13.5,31.25",
        IRAF,
        f"{DS9}image\ncircle(13.5,31.25,4)\nannulus(13.5,31.25,6,9)\n",
        "circle 13.5 31.25 4",
    ],
)
def test_pixels_are_counted_as_their_table_does(read, content, caplog):
    positions = read(content)
    assert (positions.on_sky, positions.values.tolist()) == (False, [[12.5, 30.25]])
    assert caplog.messages == []


@pytest.mark.parametrize("encoding", ["utf-16", "windows-1251", "gbk"])
def test_a_votable_has_the_encoding_that_it_declares(read, encoding, caplog):
    fields = "".join(f'<FIELD name="{name}"/>' for name in ("name", "x", "y"))
    content = votable(fields, ["\u042f", 1, 2]).replace("?>", f' encoding="{encoding}"?>')
    assert (read(content.encode(encoding)).names, caplog.messages) == (["\u042f"], [])


def test_single_precision_and_long_numbers_keep_their_digits(read):
    ids = MaskedColumn([2**62 + 1, 0], mask=[False, True])
    columns = {"source_id": ids, "x": np.float32([12.1, 1]), "y": np.float32([0.3, 2])}
    positions = read(written("votable", **columns))
    assert positions.names == [str(2**62 + 1), ""]
    assert positions.values.tolist() == [[12.1, 0.3], [1, 2]]


@pytest.mark.parametrize(
    ("content", "words", "rows"),
    [
        ("name;x;y\r\n\xe9toile;1;2\r\n".encode("cp1252"), "Windows-1252; if '\xe9toile'", 1),
        ("name,x,y\n\xe9\u03b1".encode() + b"\xe8,1,2", "if '\xe9\u03b1\xe8'", 1),
        ("name,x,y\nV1,1,2\nV1,3,4", "2 rows are named 'V1'", 2),
        ("XCENTER,YCENTER\n1,2", "may count from 1", 1),
        ("# pixels are 1-based\nx,y\n1,2", "may count from 1", 1),
        ("# B1950\nra,dec\n1,2", "older equinox", 1),
        ("ra,dec,epoch\n1,2,1950", "older equinox", 1),
        ("RA (J2016.0),Dec\n1,2", "taken for the epoch", 1),
        ("ra (deg),dec\n18:15:30,2", "is read as hours", 1),
        ("ra (hms),dec\n18.25,2", "read as degrees", 1),
        (written("ascii.ecsv", ra=1 * u.deg, dec=2).replace("deg", "gon"), "'gon' of ra", 1),
        (SIMBAD + "2|Foo|?|No Coord.|No Coord.|0", "without a position are left out: 1", 1),
        (VIZIER + VIZIER, "first of its 2 tables", 1),
        (f"{DS9}image\npoint(1,2)\n-circle(3,4,5)\nline(1,2,3,4)", "left out: 2, from line 5", 1),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_assumed_or_left_out_is_said(read, content, words, rows, caplog):
    assert len(read(content).values) == rows
    assert [words in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x (arcsec),y (arcsec)\n1,2", "by their units"),
        ("ra (hours),dec\n273.875,2", "line 2: .* hours, from 0 to 24"),
        ("x,y\n1e300,2", "line 2: x is"),
        (votable('<FIELD name="x" datatype="char" arraysize="999999999"/>', [1]), "too wide"),
        ("RA (JNow),Dec\n1,2", "convert it to ICRS"),
        ("RA (B1950),Dec (J2000)\n1,2", "different systems"),
        ("ra,dec,equinox\n1,2,soon", "line 2: equinox is"),
        (written("fits", ra=1 * u.mag, dec=2), "no angle"),
        (written("fits", a=1, b=2), "its columns are a, b"),
        (written("fits", x=np.arange(999.0), y=np.arange(999.0))[:6000], "cut short"),
        (gzip.compress(b"x,y\n1,2\n", mtime=0)[:-9], "truncated"),
        (b"PK\x03\x04", "save it as CSV"),
        ("<html><body>Not found", "web page"),
        ('<VOTABLE><STREAM href="rows.bin"/>', "another file"),
        (f"{DS9}image\npoint(1,2)\nicrs\npoint(1,2)", "all in one system"),
        (f"{DS9}detector\npoint(1,2)", "line 4 is in detector"),
        ("circle(18:15:30,-0:17:06,3)", "name its system"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_told_is_refused(read, content, cause):
    with pytest.raises(InputError, match=f"a: .*{cause}"):
        read(content)


def test_a_packed_table_is_not_unpacked_beyond_the_limit(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="over 1 MiB"):
        read(gzip.compress(b"x,y\n" + b"1,2\n" * 2**18))


@pytest.mark.parametrize(
    ("content", "expected", "words"),
    [
        (f"x,y,ra,dec\n20.2,30,{RA},{DEC}", [20.2, 30], None),
        (f"x,y,RAJ2000,DEJ2000\n20.2,30,{RA},{DEC}", [20.2, 30], None),
        (f"Xpos,Ypos,_RAJ2000,_DEJ2000\n191,159,{RA},{DEC}", [20, 30], None),
        (f"x,y,ra,dec\n21,31,{RA},{DEC}", [21, 31], "lie 1.41 pixels from"),
        (f"ra,dec\n{RA / 15},{DEC}", None, "in hours some would"),
        (f"ra,dec\n{STAR.ra.rad},{STAR.dec.rad}", None, "in rad some would"),
    ],
)
def test_the_wcs_shows_what_a_table_leaves_open(read, content, expected, words, caplog):
    system = WCS(naxis=2)
    system.wcs.ctype, system.wcs.crval = ["RA---TAN", "DEC--TAN"], [RA, DEC]
    system.wcs.crpix, system.wcs.cdelt = [21, 31], [-1e-4, 1e-4]
    found = placed(read(content), system.to_header_string(), (64, 64))
    if expected:
        np.testing.assert_allclose(found, [expected], atol=1e-6)
    assert [words in message for message in caplog.messages] == [True] * bool(words)


def test_without_a_wcs_the_pixels_of_a_catalogue_serve_with_a_warning(read, caplog):
    assert placed(read("RAJ2000,DEJ2000\n1,2"), "", (9, 9)) is None
    assert placed(read("RAJ2000,DEJ2000,x,y\n1,2,3,4"), "", (9, 9)).tolist() == [[3, 4]]
    assert ["without a WCS" in message for message in caplog.messages] == [True]


SAMPLES = [
    one if isinstance(one, bytes) else one.encode()
    for one in (*NAMED.values(), *UNNAMED.values(), IRAF)
]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("positions") / "a"


@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=3)), max_size=4),
)
def test_a_damaged_table_gives_positions_or_an_input_error(scratch, sample, changes):
    content = bytearray(sample)
    for share, length, new in changes:
        start = int(share * len(content))
        content[start : start + length] = new
    scratch.write_bytes(content)
    try:
        positions = read_positions(scratch)
    except InputError as error:
        assert error.path == scratch
    else:
        assert positions.values.shape == (len(positions.names), 2)
        assert np.isfinite(positions.values).all()


@given(st.floats(0, 359.9), st.floats(-89.9, 89.9), st.sampled_from(",;\t|"), st.sampled_from(": "))
def test_what_astropy_spells_reads_back(scratch, ra, dec, separator, mark):
    star = SkyCoord(ra, dec, unit="deg")
    cells = (
        star.ra.to_string(u.hour, sep=mark, precision=5),
        star.dec.to_string(sep=mark, precision=4),
    )
    for content in (
        f"ra{separator}dec\n{separator.join(cells)}",
        f"id,coords\na,{' '.join(cells)}",
    ):
        scratch.write_text(content)
        np.testing.assert_allclose(read_positions(scratch).values, [[ra, dec]], atol=1e-7)


def test_the_name_of_an_image_does_not_make_pixels_count_from_one(read):
    assert read("x (ref.fits),y (ref.fits)\n10,20").values.tolist() == [[10, 20]]

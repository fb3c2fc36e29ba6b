"""report.html: one page that opens from disk, made from the files of an output folder."""

import base64
import io
from collections import Counter
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment
from markupsafe import Markup
from numpy.typing import NDArray
from PIL import Image

from crowdia.flags import MEANINGS, Flag, PointFlag
from crowdia.io import products
from crowdia.io.atomic import write_text
from crowdia.io.tables import read_table
from crowdia.results import Field, Results

#: The page holds curves and stamps up to this many points and sources, most significant first.
POINTS, DETAILED = 600_000, 5000
#: The longest side of a picture, in pixels, and the most master flats and control frames of each.
SIDE, FLATS, CONTROLS = 1400, 12, 16


def write_report(results: Results) -> Path:
    """Write ``report.html`` into the output folder, and give its path."""
    frames, own = results.frames, resources.files(__name__)
    used = frames[frames["status"] == "used"]
    page = Environment(autoescape=True).from_string(own.joinpath("page.html").read_text("utf-8"))
    text = page.render(
        style=Markup(own.joinpath("page.css").read_text("utf-8")),
        script=Markup(
            "".join(own.joinpath(name).read_text("utf-8") for name in ("plot.js", "page.js"))
        ),
        title=", ".join(results.fields),
        used=Counter(used["kind"].tolist()),
        rejected=frames[frames["status"] != "used"],
        notes=Counter(
            note for row in frames["notes"].tolist() for note in str(row).split(" | ") if note
        ).most_common(),
        detector=_detector(used),
        flats=[_flat(path) for path in sorted(results.path.glob("masters/flat_*.fits"))[:FLATS]],
        data={
            "fields": [
                _field(field, used[used["field"] == name]) for name, field in results.fields.items()
            ],
            "sourceFlags": [[flag.value, flag.name, meaning] for flag, meaning in MEANINGS.items()],
            "pointFlags": [[flag.value, flag.name] for flag in PointFlag],
        },
    )
    write_text(path := results.path / "report.html", text)
    return path


def _detector(frames: Any) -> list[tuple[str, str, str, int]]:
    """Each quantity with its range of values and its origin, and the frames that it holds for."""
    rows = []
    for name, unit in (("gain", "e-/ADU"), ("read_noise", "e-"), ("saturation", "ADU")):
        for origin, count in Counter(frames[f"{name}_from"].tolist()).items():
            values = np.asarray(frames[name][frames[f"{name}_from"] == origin])
            ends = " to ".join(
                dict.fromkeys(f"{value:.5g}" for value in (values.min(), values.max()))
            )
            rows.append(
                (name.replace("_", " "), f"{ends} {unit}" if origin else "not known", origin, count)
            )
    return rows


def _plain(table: Any, *names: str) -> dict[str, list[Any]]:
    """Columns for JSON, which has no NaN."""
    columns = {}
    for name in names or table.colnames:
        values = table[name].tolist()
        if table[name].dtype.kind == "f":
            digits = 12 if "mjd" in name else 7
            values = [
                float(f"{v:.{digits}g}") if v is not None and np.isfinite(v) else None
                for v in values
            ]
        columns[name] = values
    return columns


def _field(field: Field, frames: Any) -> dict[str, Any]:
    sources = field.sources
    # Flagged sources are the first to go without details.
    ranked = np.argsort((sources["flags"] != 0) & ~sources["forced"].astype(bool), kind="stable")
    details: list[list[str] | None] = [None] * len(sources)
    for row in ranked[: min(DETAILED, max(POINTS // len(field.epochs), 1))].tolist():
        points = field._curves.rows(int(field._ranks[row]))
        curve = np.array([points[name] for name in ("flux", "flux_err", "flags")], "<f4")
        details[row] = [_base64(curve.tobytes()), _base64(_stamps(field._stamps[1][row]).tobytes())]
    references = {name: field.reference(name) for name in field.filters}
    return {
        "name": field.name,
        "grid": field.epochs.meta["grid"],
        "shape": next(iter(references.values())).shape,
        "filters": field.filters,
        "pictures": [
            _sky(np.where(one.mask & Flag.OUTSIDE, np.nan, one.data)) for one in references.values()
        ],
        "sources": _plain(sources),
        "details": details,
        "stampEpochs": field._stamps[0][:, 1].tolist() if len(sources) else [],
        "epochs": _plain(field.epochs),
        "frames": _plain(
            frames, "file", "filter", "mjd", "fwhm", "sky", "transparency", "residual"
        ),
        "pulls": _plain(read_table(field.path / "pulls.ecsv")),
        "constants": _plain(read_table(field.path / "constant_stars.ecsv")),
        "completeness": _plain(field.completeness),
    }


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _grey(values: NDArray[Any]) -> NDArray[np.uint8]:
    """From 1 to 255 for values from 0 to 1, and 0 for NaN."""
    return np.asarray(np.nan_to_num(1 + 254 * np.clip(values, 0, 1)), np.uint8)


def _stamps(stamps: NDArray[np.float32]) -> NDArray[np.uint8]:
    """The reference and the frame on one scale, and the difference with zero in the middle."""
    side = stamps.shape[1]
    low, core = stamps[0].min(), stamps[:, side // 3 : -side // 3, side // 3 : -side // 3]
    span = max(core[:2].max() - low, 1e-20)
    reach = max(np.abs(np.nan_to_num(core[2])).max(), 1e-20)
    light = np.sqrt(np.maximum(stamps[:2] - low, 0) / span)
    return _grey(np.concatenate([light, 0.5 + 0.5 * stamps[2:] / reach]))


def _picture(grey: NDArray[np.uint8], side: int) -> str:
    """A PNG with the first row at the bottom."""
    image, stream = Image.fromarray(grey[::-1]), io.BytesIO()
    image.reduce(-(-max(grey.shape) // side)).save(stream, "PNG", compress_level=3)
    return "data:image/png;base64," + _base64(stream.getvalue())


def _sky(image: NDArray[np.float32]) -> str:
    low, middle, high = np.nanquantile(image[::3, ::3], [0.005, 0.5, 0.999])
    knee = max(2 * (middle - low), 1e-20)
    return _picture(
        _grey(np.arcsinh((image - low) / knee) / max(np.arcsinh((high - low) / knee), 1e-9)), SIDE
    )


def _flat(path: Path) -> dict[str, Any]:
    file = products.open_product(path)
    image, values = file.pixels(file.units[0]), products.values_of(file)
    low, high = np.quantile(image[::3, ::3], [0.005, 0.995])
    controls: Any = products.array_of(file, "CONTROL") if file.named("CONTROL") else []
    order = sorted(range(len(controls)), key=lambda i: i not in values["dropped"])[:CONTROLS]
    return {
        "name": path.name,
        "picture": _picture(_grey((image - low) / max(high - low, 1e-9)), 400),
        "range": f"{low:.3f} to {high:.3f}",
        "parts": values.get("masters"),
        "controls": [
            (
                values["files"][i],
                i in values["dropped"],
                _picture(_grey(0.5 + (controls[i] - 1) / 0.02), 130),
            )
            for i in order
        ],
    }

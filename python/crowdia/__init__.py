"""Raw CCD frames of a crowded field in, variable sources and their light curves out.

`run` does a whole campaign, and `open` reads its results. The other functions are its stages.
Pixel positions count from 0, x is the column, and (0, 0) is the centre of the first pixel.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from crowdia.config.loading import load_config
    from crowdia.config.sections import Config
    from crowdia.errors import ConfigError, CrowdiaError, FitError, InputError, OutputError
    from crowdia.flags import Flag, PointFlag, SourceFlag
    from crowdia.frame import Frame
    from crowdia.ingest.reading import read
    from crowdia.pipeline.run import run, update
    from crowdia.products.results import Field, Results, open
    from crowdia.stages.align.register import Transform, register, resample
    from crowdia.stages.ccd.cosmics import remove_cosmics
    from crowdia.stages.coadd.combine import combine
    from crowdia.stages.coadd.stack import stack
    from crowdia.stages.difference.decorrelate import Decorrelated, decorrelate
    from crowdia.stages.difference.subtract import Difference, Subtractor, subtract
    from crowdia.stages.photometry.measure import measure
    from crowdia.stages.stored import read_difference
    from crowdia.stages.variability.detect import detect

# Each name is imported when it is first used, so that the command line starts at once.
_HOMES = {
    "pipeline.run": ["run", "update"],
    "config.sections": ["Config"],
    "errors": ["ConfigError", "CrowdiaError", "FitError", "InputError", "OutputError"],
    "flags": ["Flag", "PointFlag", "SourceFlag"],
    "frame": ["Frame"],
    "ingest.reading": ["read"],
    "products.results": ["Field", "Results", "open"],
    "config.loading": ["load_config"],
    "stages.coadd.combine": ["combine"],
    "stages.ccd.cosmics": ["remove_cosmics"],
    "stages.variability.detect": ["detect"],
    "stages.photometry.measure": ["measure"],
    "stages.align.register": ["Transform", "register", "resample"],
    "stages.coadd.stack": ["stack"],
    "stages.stored": ["read_difference"],
    "stages.difference.decorrelate": ["Decorrelated", "decorrelate"],
    "stages.difference.subtract": ["Difference", "Subtractor", "subtract"],
}

__all__ = [
    "Config",
    "ConfigError",
    "CrowdiaError",
    "Decorrelated",
    "Difference",
    "Field",
    "FitError",
    "Flag",
    "Frame",
    "InputError",
    "OutputError",
    "PointFlag",
    "Results",
    "SourceFlag",
    "Subtractor",
    "Transform",
    "combine",
    "decorrelate",
    "detect",
    "load_config",
    "measure",
    "open",
    "read",
    "read_difference",
    "register",
    "remove_cosmics",
    "resample",
    "run",
    "stack",
    "subtract",
    "update",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

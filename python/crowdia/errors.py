"""The errors that crowdia raises. Each message gives the cause and the mend."""


class CrowdiaError(Exception):
    """Any expected failure."""


class InputError(CrowdiaError, ValueError):
    """A file or an array cannot be used."""


class ConfigError(CrowdiaError, ValueError):
    """A setting or an argument is wrong."""


class FitError(CrowdiaError):
    """The data do not determine what was asked for, as when a frame has too few stars."""


class OutputError(CrowdiaError):
    """The output cannot be written, or is not crowdia's."""

"""The errors that cellgauge raises on purpose. Each message is one line that names the cause."""


class CellgaugeError(Exception):
    """Something failed for a reason that the message explains. The command line exits with 1."""


class InputError(CellgaugeError):
    """A file, message or setting cannot be used. The command line exits with 2."""


class UnknownAssetError(InputError):
    """No rule of the fleet file matches an asset."""


class FormatError(InputError):
    """Stored bytes are damaged, or were written by a later release."""

"""The errors that trtc-hw raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class TrtcError(Exception):
    """Base of every deliberate error. The message names the cause and stands alone."""


class InputError(TrtcError, ValueError):
    """A bad argument, file or setting. The command line exits with status 2."""


class StorageError(InputError):
    """A file could not be written, as on a full disk. A run that it stops can be resumed."""


class DeviceError(TrtcError):
    """A device is missing, silent or misbehaving. The command line exits with status 3."""


class RestartError(DeviceError):
    """The controller restarted, so the reading before this fault may be of a blank panel."""


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into a `StorageError` that names the file."""
    try:
        yield
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror}") from error


def full_message(error: BaseException) -> str:
    """The cause, then a line for each note on what was done about it."""
    cause = "interrupted" if isinstance(error, KeyboardInterrupt) else str(error) or repr(error)
    return "\n".join([cause, *getattr(error, "__notes__", ())])

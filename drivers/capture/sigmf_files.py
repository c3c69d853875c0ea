"""SigMF recordings of one channel, as two files or in an archive.

The sigmf library knows the sample types. Finding the bytes is done here, because the library (1.14)
unpacks a compressed archive into memory, follows core:dataset to any folder, pairs an archive's
first data with its last metadata, and in `read_samples` skips only the first capture's header.
"""

import shutil
import tarfile
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from datetime import datetime
from functools import partial
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from trtc_hw.arrays import positive_number, whole_number
from trtc_hw.drivers.capture.json_text import MAX_JSON_BYTES, parse_json, read_json
from trtc_hw.drivers.capture.stored import Opener, Run, Segment, Stored, part_type
from trtc_hw.drivers.files.parsing.text import listed, quoted
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

EXTENSION = "trtc"
META_SUFFIX, DATA_SUFFIX = ".sigmf-meta", ".sigmf-data"
ARCHIVE_SUFFIXES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
MAX_UNPACKED_BYTES = 2**30
_MOST_MEMBERS = 1000
# Other programs' time stamps may be rounded to seconds. Ours are exact to a microsecond.
_STAMP_ERROR_S, _OWN_STAMP_ERROR_S = 1.0, 1e-5

Table = Mapping[str, Any]


class _Member(NamedTuple):
    size: int
    open: Callable[[], Any]
    first_byte: int | None  # in the archive, if it lies there as it is


def beside(stem: Path, suffix: str) -> Path | None:
    paths = Path(f"{stem}{suffix}"), Path(f"{stem}{suffix.upper()}")
    return next((path for path in paths if path.is_file()), None)


def open_pair(stem: Path, named: Path) -> Stored:
    """The recording `stem`.sigmf-meta. `named` is the file that the user gave."""
    if (meta := beside(stem, META_SUFFIX)) is None:
        raise InputError(
            f"a SigMF recording is two files, but there is no {stem.name}{META_SUFFIX}"
        )
    tables = _tables(read_json(meta))
    name = _dataset_name(tables)
    data = meta.with_name(name) if name else beside(stem, DATA_SUFFIX)
    if data is None or not data.is_file():
        raise _no_data(tables, name or stem.name + DATA_SUFFIX)
    if data != named and data.resolve().parent != meta.parent.resolve():
        raise InputError(
            f"{data.name} is a link out of the recording's folder, which is not followed: "
            "put the samples beside the metadata, or give the link itself"
        )
    return _stored(tables, partial(data.open, "rb"), 0, data.stat().st_size)


def open_archive(path: Path, chosen: str | None = None) -> Stored:
    """The archive's only recording, or the one named `chosen`. No member's name is a path."""
    with _members(path) as members:
        meta = _chosen_metadata(path, list(members), chosen)
        check_limit("bytes of metadata", members[meta].size, MAX_JSON_BYTES)
        with members[meta].open() as file:
            tables = _tables(parse_json(file.read()))
        name = _dataset_name(tables) or meta.stem + DATA_SUFFIX
        if (data := members.get(meta.with_name(name))) is None:
            raise _no_data(tables, name)
        if data.first_byte is not None:
            return _stored(tables, partial(path.open, "rb"), data.first_byte, data.size)
        with data.open() as file:
            return _stored(tables, _unpacked(file), 0, data.size)


@contextmanager
def _members(path: Path) -> Iterator[dict[PurePosixPath, _Member]]:
    """The archive's plain files. Links are left out."""
    members: dict[PurePosixPath, _Member] = {}
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            entries = zipped.infolist()
            _check_archive(len(entries), sum(entry.file_size for entry in entries))
            for entry in entries:
                member = _Member(entry.file_size, partial(zipped.open, entry), None)
                members[PurePosixPath(entry.filename)] = member
            yield members
        return
    packed = path.suffix.lower() != ".sigmf"
    with tarfile.open(path, "r:*" if packed else "r:") as tar:
        for count, item in enumerate(tar, 1):  # checked one by one, before each is unpacked
            _check_archive(count, item.offset_data + item.size if packed else 0)
            if item.isfile() and not item.issparse():
                first_byte = None if packed else item.offset_data
                member = _Member(item.size, partial(tar.extractfile, item), first_byte)
                members[PurePosixPath(item.name)] = member
        yield members


def _check_archive(members: int, unpacked_bytes: int) -> None:
    check_limit("files in an archive", members, _MOST_MEMBERS)
    if unpacked_bytes > MAX_UNPACKED_BYTES:
        raise InputError(
            f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes: unpack it "
            f"yourself, and give its {META_SUFFIX} file"
        )


def _chosen_metadata(path: Path, names: list[PurePosixPath], chosen: str | None) -> PurePosixPath:
    # macOS adds a file named ._NAME for each file that it packs.
    metas = [name for name in names if name.suffix == META_SUFFIX and name.name[:2] != "._"]
    if not metas:
        raise InputError(f"the archive holds no {META_SUFFIX} file")
    matches = [name for name in metas if chosen in (None, name.stem, name.name)]
    if len(matches) != 1:
        raise InputError(
            f"the archive holds the recordings {listed([name.stem for name in metas])}: "
            f"name one, as in {path / metas[0].stem}"
        )
    return matches[0]


def _unpacked(member: IO[bytes]) -> Opener:
    """A copy in a temporary file, since a compressed stream cannot be read from the middle."""
    file = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the opener)
    opener = partial(nullcontext, file)
    weakref.finalize(opener, file.close)
    shutil.copyfileobj(member, file)
    return opener


def _tables(tables: Any) -> Table:
    if not isinstance(tables, dict) or not isinstance(tables.get("global"), dict):
        raise InputError('it is not SigMF metadata, which has an object named "global"')
    captures = tables.get("captures") or [{}]
    if not isinstance(captures, list) or not all(isinstance(each, dict) for each in captures):
        raise InputError('"captures" must be a list of objects')
    return {"global": tables["global"], "captures": captures}


def _dataset_name(tables: Table) -> str:
    name = str(tables["global"].get("core:dataset") or "")
    if set(name) & set("/\\:") or name in (".", ".."):
        raise InputError(
            f"core:dataset is {quoted(name)}, but it must name a file in the metadata's own folder"
        )
    return name


def _no_data(tables: Table, name: str) -> InputError:
    if tables["global"].get("core:metadata_only") is True:
        return InputError("it is marked core:metadata_only, and comes with no samples")
    return InputError(f"a SigMF recording is two files, but there is no {name}")


def _stored(tables: Table, opener: Opener, first_byte: int, size: int) -> Stored:
    """No checksum is tested: it would refuse a cut-off recording whole, and packets have CRCs."""
    facts, captures = tables["global"], tables["captures"]
    datatype, channels = str(facts.get("core:datatype")), facts.get("core:num_channels", 1)
    parts = 1 if datatype.startswith("r") else 2
    if (part := part_type(f"c{datatype[1:]}" if parts == 1 else datatype)) is None or channels != 1:
        raise InputError(
            f"it has {channels!r} channel(s) of the core:datatype {quoted(datatype)}, "
            "but the receiver needs one channel of one of SigMF's types"
        )
    rate_hz = facts.get("core:sample_rate")
    rate_hz = None if rate_hz is None else positive_number("core:sample_rate", rate_hz)
    prefix = f"{EXTENSION}:"
    fields = {key.removeprefix(prefix): facts[key] for key in facts if key.startswith(prefix)}
    error_s = _OWN_STAMP_ERROR_S if fields else _STAMP_ERROR_S

    end = first_byte + size - _count(facts, "core:trailing_bytes")
    starts, sample_bytes = _starts(facts, captures), parts * part.itemsize
    pieces: list[list[Run]] = [[]]
    for index, capture in enumerate(captures):
        first_byte += _count(capture, "core:header_bytes")
        count = max(0, end - first_byte) // sample_bytes
        if index + 1 < len(captures):
            count = min(count, starts[index + 1] - starts[index])
        if index and _is_break(
            captures[index - 1], capture, starts[index] - starts[index - 1], rate_hz, error_s
        ):
            pieces.append([])
        if count:
            pieces[-1].append(Run(first_byte, count))
        first_byte += count * sample_bytes
    segments = tuple(Segment(opener, part, runs, parts) for runs in pieces if runs)
    return Stored("SigMF", rate_hz, segments, fields)


def _starts(facts: Table, captures: list[Table]) -> list[int]:
    """Where each capture starts among the stored samples. The first takes in any before it."""
    starts = [_count(captures[0], "core:sample_start")]
    starts += [_count(capture, "core:sample_start", None) for capture in captures[1:]]
    if any(later < earlier for earlier, later in pairwise(starts)):
        raise InputError("its captures are not in the order of their core:sample_start")
    # The specification only recommends that they count from core:offset.
    offset = _count(facts, "core:offset")
    return [0, *(start - (offset if starts[0] >= offset else 0) for start in starts[1:])]


def _count(table: Table, key: str, default: int | None = 0) -> int:
    value = table.get(key, default)
    is_whole = isinstance(value, float) and value.is_integer()  # as MATLAB writes 1.0E+6
    return whole_number(key, int(value) if is_whole else value)


def _is_break(
    before: Table, after: Table, samples: int, rate_hz: float | None, error_s: float
) -> bool:
    """Whether the metadata shows that the radio was tuned anew, or that time was left out."""
    tunings = [each["core:frequency"] for each in (before, after) if "core:frequency" in each]
    if tunings and tunings[0] != tunings[-1]:
        return True
    if "core:global_index" in after:
        index = _count(before, "core:global_index", _count(before, "core:sample_start"))
        return _count(after, "core:global_index") != index + samples
    try:
        first, second = (datetime.fromisoformat(each["core:datetime"]) for each in (before, after))
        return rate_hz is not None and (
            abs((second - first).total_seconds() - samples / rate_hz) > error_s
        )
    except (KeyError, TypeError, ValueError):  # without two good stamps, no gap is known
        return False

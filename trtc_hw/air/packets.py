"""From a file to air packets and their symbols, and back."""

import hashlib
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from trtc_hw.air import turbo
from trtc_hw.air.format import (
    AirFormat,
    data_places,
    known_places,
    labels_of_bits,
    random_numbers,
)
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.errors import InputError

MOST_PACKETS = 0xFFFF
FILE_HEADER_BYTES = 12
_PACKET_HEADER = struct.Struct(">BHH")


@dataclass(frozen=True)
class Packet:
    """One numbered piece of a file, as `split_file` makes it and the receiver decodes it."""

    number: int  # from 0
    count: int  # of packets in the file
    payload: bytes
    whitening_key: int = 0  # 0 to 255; a packet that is sent again gets another


def split_file(content: bytes, air: AirFormat) -> list[Packet]:
    """The air packets of a file."""
    size = air.payload_bytes
    count = -(-(FILE_HEADER_BYTES + len(content)) // size)
    if count > MOST_PACKETS:
        raise InputError(
            f"the file of group {air.group} has {len(content):,} bytes, but {MOST_PACKETS:,} air "
            f"packets carry only {MOST_PACKETS * size - FILE_HEADER_BYTES:,} on this link: split it"
        )
    stream = (_file_header(content) + content).ljust(count * size, b"\0")
    return [Packet(n, count, stream[n * size : (n + 1) * size], n % 256) for n in range(count)]


def join_file(payloads: Mapping[int, bytes]) -> bytes | None:
    """The file in all its packets' `payloads`, by number, or None if its checksum is wrong."""
    stream = b"".join(payloads[number] for number in sorted(payloads))
    content = stream[FILE_HEADER_BYTES:][: int.from_bytes(stream[:4])]
    return content if stream[:FILE_HEADER_BYTES] == _file_header(content) else None


def packet_bits(packet: Packet) -> IntArray:
    """The whitened bits that enter the error correction."""
    body = _PACKET_HEADER.pack(packet.whitening_key, packet.number, packet.count) + packet.payload
    return np.unpackbits(_whitened(np.frombuffer(body + _crc(body), np.uint8)))


def packet_labels(packet: Packet, air: AirFormat) -> IntArray:
    """The label of each of the packet's symbols."""
    if len(packet.payload) != air.payload_bytes:
        raise InputError(f"a payload has {air.payload_bytes} bytes, not {len(packet.payload)}")
    return labels_of_packet_bits(packet_bits(packet), air)


def labels_of_packet_bits(bits: IntArray, air: AirFormat) -> IntArray:
    coded = turbo.encode(bits, air.coded_bits)
    labels = np.empty(air.packet_symbols, dtype=np.int64)
    labels[known_places(air.packet_symbols)] = air.known_labels
    labels[data_places(air.packet_symbols)] = labels_of_bits(coded, air.bits_per_symbol)
    return labels


def decode_packet(symbols: ComplexArray, air: AirFormat) -> tuple[Packet | None, IntArray]:
    """The packet in equalised `symbols`, or None if its CRC fails; and the decoder's bits."""
    return decode_soft_bits(soft_data_bits(symbols, air), air)


def decode_soft_bits(soft_bits: FloatArray, air: AirFormat) -> tuple[Packet | None, IntArray]:
    for bits in turbo.decode(soft_bits, 8 * air.packet_bytes):
        plain = _whitened(np.packbits(bits)).tobytes()
        key, number, count = _PACKET_HEADER.unpack_from(plain)
        if plain[-4:] == _crc(plain[:-4]) and number < count:
            return Packet(number, count, plain[_PACKET_HEADER.size : -4], key), bits
    return None, bits


def soft_data_bits(symbols: ComplexArray, air: AirFormat) -> FloatArray:
    """The coded bits in a packet's equalised `symbols`, as numbers that are positive for 0."""
    from trtc_hw.air.kernels import soft_bits  # late, since it loads numba

    data = symbols[data_places(air.packet_symbols)].astype(complex)
    return soft_bits(data, air.points, air.bits_per_symbol)


def _whitened(data: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The first byte is the key, and stays. Whitening twice gives the data back."""
    return data ^ _mask(int(data[0]), data.size)


@lru_cache(maxsize=1024)
def _mask(key: int, size: int) -> NDArray[np.uint8]:
    return np.append(0, random_numbers(key, size - 1) >> 24).astype(np.uint8)


def _crc(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4)


def _file_header(content: bytes) -> bytes:
    return len(content).to_bytes(4) + hashlib.sha256(content).digest()[:8]

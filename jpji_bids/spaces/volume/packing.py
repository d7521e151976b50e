"""Gzip files of masked volumes, made without compressing each volume.

Floats hardly shrink, and the zeros around them lie alike in every volume. So the zeros are compressed once,
and each volume's values are copied in between as "stored" blocks (RFC 1951, 3.2.4). Any gzip reader opens
the result. Beside isal's fastest level, it takes less time to write and to read, and less disk.
"""

import struct
import zlib
from dataclasses import dataclass
from functools import cache
from typing import IO

import numpy as np
from isal.isal_zlib import crc32

# No name and no time: the same maps give the same bytes.
GZIP_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff"
FLOAT = 4  # bytes
LONGEST_BLOCK = 2**16 - FLOAT


def block_header(length: int, is_last: bool = False) -> bytes:
    return struct.pack("<BHH", is_last, length, length ^ 0xFFFF)


def deflated(content: bytes) -> bytes:
    """Blocks that end on a whole byte, and refer to nothing before them."""
    compressor = zlib.compressobj(wbits=-15)
    return compressor.compress(content) + compressor.flush(zlib.Z_SYNC_FLUSH)


@dataclass(frozen=True)
class Packing:
    inside: np.ndarray  # the flat mask
    order: np.ndarray  # of the columns in it
    blocks: bytes  # of one volume, with zeros for its values
    items: np.ndarray  # where those belong, if the blocks are read as an array of values

    @classmethod
    def of(cls, places: np.ndarray, voxels: int) -> "Packing":
        """For maps whose columns lie at these `places` among so many voxels."""
        inside = np.zeros(voxels, bool)
        inside[places] = True
        zeros, blocks, items, done = cache(lambda count: deflated(bytes(count))), bytearray(), [], 0
        edges = FLOAT * np.flatnonzero(np.diff(inside, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            blocks += zeros(start - done)
            for first in range(start, stop, LONGEST_BLOCK):
                length = min(LONGEST_BLOCK, stop - first)
                while (len(blocks) + len(block_header(0))) % FLOAT:  # empty blocks align the values
                    blocks += block_header(0)
                blocks += block_header(length)
                items.append(len(blocks) // FLOAT + np.arange(length // FLOAT))
                blocks += bytes(length)
            done = stop
        blocks += zeros(FLOAT * voxels - done)
        return cls(inside, np.argsort(places), bytes(blocks), np.concatenate([np.empty(0, int), *items]))

    def write(self, file: IO[bytes], header: bytes, maps: np.ndarray) -> None:
        """The header, and then a float32 volume for each of the maps x columns."""
        volume, blocks = np.zeros(len(self.inside), np.float32), bytearray(self.blocks)
        values, checksum = np.frombuffer(blocks, np.float32, len(blocks) // FLOAT), crc32(header)
        file.write(GZIP_HEADER + deflated(header))
        for row in maps:
            values[self.items] = volume[self.inside] = row.take(self.order)
            checksum = crc32(volume.data, checksum)
            file.write(blocks)
        length = len(header) + len(maps) * volume.nbytes
        file.write(block_header(0, is_last=True) + struct.pack("<II", checksum, length % 2**32))

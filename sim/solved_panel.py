"""A panel that a full-wave program has solved, as a network of ports. See docs/coupling.md."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, complex_array, float_array
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_USERS, check_limit

# Each pattern solves a system of this many equations, which at the limit takes seconds and 1 GB.
MAX_PORTS = 4096


@dataclass(frozen=True, eq=False)
class SolvedPanel:
    """The S-parameters of N one-bit cells with P ports each, one feed and K users.

    Ports are counted cell by cell, and cells row by row.
    """

    cells: ComplexArray  # N x 2 states x P x P
    coupling: ComplexArray  # NP x NP, between the cells' ports
    feed: ComplexArray  # NP, from the feed to each port
    paths: ComplexArray  # K x NP, from each port to each user
    direct: ComplexArray  # K, from the feed to each user
    feed_m: FloatArray  # x, y, z
    users_m: FloatArray  # K x 3

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, ArrayLike]) -> "SolvedPanel":
        """The panel in `arrays`, such as an open npz file, which are named as the fields are."""
        if missing := [field.name for field in fields(cls) if field.name not in arrays]:
            raise InputError(f"a solved panel needs the array(s) {', '.join(missing)}")
        # A small file can unpack to huge arrays of bytes, which are 16 times larger once complex.
        for field in fields(cls):
            size = getattr(arrays[field.name], "size", 0)
            check_limit(f"values in {field.name}", size, MAX_PORTS**2)
        cells = complex_array("cells", arrays["cells"], ndim=4)
        direct = complex_array("direct", arrays["direct"], ndim=1)
        if cells.size == 0 or direct.size == 0:
            raise InputError("a solved panel needs at least one cell, one port and one user")
        panel = cls(
            cells,
            complex_array("coupling", arrays["coupling"]),
            complex_array("feed", arrays["feed"]),
            complex_array("paths", arrays["paths"]),
            direct,
            float_array("feed_m", arrays["feed_m"]),
            float_array("users_m", arrays["users_m"]),
        )
        count, each, users = len(cells), cells.shape[2], len(direct)
        ports = count * each
        check_limit("users", users, MAX_USERS)
        shapes = {
            "cells": (count, 2, each, each),
            "coupling": (ports, ports),
            "feed": (ports,),
            "paths": (users, ports),
            "feed_m": (3,),
            "users_m": (users, 3),
        }
        for name, shape in shapes.items():
            if (found := getattr(panel, name).shape) != shape:
                raise InputError(
                    f"{name} must have the shape {shape} for {count} cells of {each} port(s) and "
                    f"{users} user(s), but its shape is {found}"
                )
        return panel

    def radiated(self, cells: ComplexArray) -> ComplexArray:
        """The waves (... x NP) that leave cells with these S-matrices (... x N x P x P)."""
        count, _, each, _ = self.cells.shape
        sources = np.column_stack([self.coupling, self.feed]).reshape(count, each, -1)
        flat = cells.reshape(-1, count, each, each)
        waves = np.empty((len(flat), count * each), complex)
        for row, matrices in enumerate(flat):
            scattered = (matrices @ sources).reshape(count * each, -1)
            waves[row] = np.linalg.solve(np.eye(count * each) - scattered[:, :-1], scattered[:, -1])
        return waves.reshape(*cells.shape[:-3], count * each)

"""What the tests of the readers share."""

from pathlib import Path

import numpy as np
import pytest

from trtc_hw import InputError

SAMPLES = Path(__file__).parents[2] / "data" / "samples"


def save(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_refused(read, path, cause, line=None, **options):
    with pytest.raises(InputError, match=cause) as caught:
        read(path, **options)
    assert str(caught.value).startswith(f"{path}, line {line}: " if line else f"{path}")


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def matrices_of(sweep):
    """Frequencies x ports x ports, for a sweep of up to nine ports with all measured."""
    ports = range(1, sweep.port_count + 1)
    return np.array([[sweep.parameters[f"S{i}{j}"] for j in ports] for i in ports]).transpose(
        2, 0, 1
    )

"""What every test shares. Without the options below, no real device is opened."""

import pytest
import scipy.linalg  # noqa: F401 - loads scipy's own BLAS, so that it is limited too
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The workers already fill the cores, and threads that fight them are several times slower."""
    with threadpool_limits(1):
        yield


def pytest_addoption(parser):
    group = parser.getgroup("real devices")
    group.addoption("--surface-port", help="port or pyserial URL of a real surface controller")
    group.addoption("--surface-driver", default="trtc", help="trtc, opensourceris or line")
    group.addoption("--surface-rows", type=int, default=16)
    group.addoption("--surface-columns", type=int, default=16)
    group.addoption("--surface-baud", type=int, default=115200)
    group.addoption(
        "--surface-wiring",
        default="{}",
        help="JSON: Wiring's options, and `bias`, the cell's table of line levels",
    )
    group.addoption("--surface-line", default="{}", help="JSON: LineProtocol's options")
    group.addoption("--vna-resource", help="VISA resource, or port, of a real VNA")
    group.addoption("--vna-dialect", help="its dialect, if *IDN? does not give it")
    group.addoption("--vna-frequency-hz", type=float, default=1e9)

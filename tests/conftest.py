"""Options that point the contract suites at real devices. Without them no device is opened."""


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

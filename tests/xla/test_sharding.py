import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from helpers import python

PROGRAM = Path(__file__).with_name("devices.py")


@pytest.mark.slow
def test_eight_virtual_devices():
    assert "checked on 8 devices in 1 processes" in python(PROGRAM)


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(lambda process: python(PROGRAM, port, process), range(2)))
    assert all("checked on 4 devices in 2 processes" in output for output in outputs)

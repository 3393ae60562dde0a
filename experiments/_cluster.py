"""Starts groups of processes on this machine's loopback interface."""

import contextlib
import ipaddress
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator


def is_private() -> bool:
    """Gloo listens wherever the host's name resolves to, so that must be loopback."""
    try:
        found = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        return False
    return all(ipaddress.ip_address(address[4][0]).is_loopback for address in found)


@contextlib.contextmanager
def launched(
    size: int, arguments: Callable[[str, int], list[str]]
) -> Iterator[list[subprocess.Popen[str]]]:
    """Runs Python with `arguments(coordinator's address, process number)`, `size` times."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with contextlib.ExitStack() as stack:
        processes = []
        for number in range(size):
            command = [sys.executable, *arguments(address, number)]
            processes.append(stack.enter_context(subprocess.Popen(command, text=True, **pipes)))
            stack.callback(processes[-1].kill)
        yield processes

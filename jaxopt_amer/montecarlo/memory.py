"""Refuses a request that cannot fit, before anything is allocated."""

import os

_ASSUMED_MEMORY = 16 * 2**30


def require_memory(size: int, what: str, remedy: str) -> None:
    """Raises if `size` bytes exceed half of this machine's memory."""
    limit = _physical_memory() // 2
    if size > limit:
        raise ValueError(
            f"{what} would take {_gigabytes(size)} of memory, and the limit on this machine is "
            f"{_gigabytes(limit)}. {remedy}"
        )


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        return _ASSUMED_MEMORY


def _gigabytes(size: int) -> str:
    if size < 10**18:
        return f"{size / 1e9:,.1f} GB"
    return f"about 10^{int(size.bit_length() * 0.30103) - 9} GB"

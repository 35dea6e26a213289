"""Finds out how much memory this process may use and does, and gives back what it can."""

import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_M_ARENA_MAX = -8
_ASSUMED_BYTES = 1 << 40
"""Where the system does not tell, it is left to refuse what is too large."""


def memory_limit_bytes(root: Path = Path("/")) -> int:
    """Return the tightest cgroup limit above this process, else the machine's RAM."""
    limits = [_physical_bytes()]
    for path in _limit_files(root):
        if (text := _read(path).strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def resident_bytes() -> int:
    """Return the memory that this process has in RAM, or 0 where the system does not tell."""
    pages = _read(Path("/proc/self/statm")).split()
    return int(pages[1]) * os.sysconf("SC_PAGE_SIZE") if pages else 0


def use_one_heap() -> None:
    """Keep glibc from giving each thread a heap, since it never returns all of those."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)


def return_free_memory() -> None:
    """Have glibc give the system back what it has kept of freed memory."""
    _call_glibc("malloc_trim", 0)


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def _physical_bytes() -> int:
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes)):
            return kibibytes.value * 1024
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return _ASSUMED_BYTES


def _limit_files(root: Path) -> Iterator[Path]:
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        # Ancestors limit us too, and a container may see its own group mounted as the top.
        own = PurePosixPath(group.lstrip("/"))
        for level in (own, *own.parents):
            yield root / mount / level / name


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""

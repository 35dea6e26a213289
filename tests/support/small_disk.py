"""A real file system that is small enough to fill."""

import errno
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.programs import MAY_SKIP_IN_CI


@contextmanager
def small_disk(mount_point, size_bytes):
    """A tmpfs in the mount namespace of a process of our own, so that it ends with that."""
    script = f'mount -t tmpfs -o size={size_bytes} small "$0" && echo mounted && exec cat'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, mount_point]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    try:
        holder = subprocess.Popen(command, **pipes)
    except FileNotFoundError:
        pytest.skip(f"{MAY_SKIP_IN_CI}: it has no unshare")
    with holder:
        if holder.stdout.readline() != b"mounted\n":
            pytest.skip(f"{MAY_SKIP_IN_CI}: {holder.stderr.read().decode().strip()}")
        yield Path(f"/proc/{holder.pid}/root{mount_point}")


def fill(path):
    """Take all the space that is left, as another program might."""
    with path.open("ab", buffering=0) as file, pytest.raises(OSError, match="No space") as refusal:
        [file.write(bytes(4096)) for _ in range(1 << 20)]
    assert refusal.value.errno == errno.ENOSPC

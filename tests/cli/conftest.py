import subprocess
from contextlib import contextmanager

import pytest

from tests.support.server import COMMAND, environment, vsbbf
from vsbbf.cli.flags import FileFlags
from vsbbf.cli.reading import raw
from vsbbf.cli.reading.batches import RecordOptions, Tally
from vsbbf.cli.reading.keys import read_keys


@pytest.fixture
def url(server):
    return server.url


@pytest.fixture
def run(url, tmp_path):
    """Runs the command to its end, in the test's own folder."""

    def run(*arguments, code=0, **options):
        options = {"input": "" if options.get("text", True) else b"", "cwd": tmp_path} | options
        done = vsbbf(*arguments, env={"VSBBF_URL": url}, **options)
        assert done.returncode == code, done.stderr
        assert "Traceback" not in str(done.stderr)
        return done

    return run


@pytest.fixture
def spawn(url, tmp_path):
    @contextmanager
    def spawn(*arguments, **streams):
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | streams
        env = environment(VSBBF_URL=url, TERM="xterm")
        with subprocess.Popen(
            [*COMMAND, *map(str, arguments)], env=env, bufsize=0, cwd=tmp_path, **streams
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    return spawn


@pytest.fixture
def read(tmp_path):
    """Writes a file and returns its keys. The batches and the tally are kept as attributes."""

    def read(name, content, column=None, records=None, block_bytes=None, **flags):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        flags = FileFlags([path], columns=[column] if isinstance(column, str) else column, **flags)
        read.tally = Tally()
        with pytest.MonkeyPatch.context() as patch:
            if block_bytes:
                patch.setattr(raw, "BLOCK_BYTES", block_bytes)
                patch.setattr(raw, "_FIRST_BYTES", block_bytes)
            read.batches = list(read_keys(flags, None, read.tally, records or RecordOptions()))
        read.records = [record for batch in read.batches for record in batch.records or []]
        return [key for batch in read.batches for key in batch.encoded_keys]

    return read

"""Builds an exact filter: an empty one, one from its file, or one from the data directory."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from vsbbf.disk.exact.bits import ExactBits
from vsbbf.disk.exact.digest_set import DigestSet
from vsbbf.disk.exact.exact_filter import ExactFilter
from vsbbf.disk.exact.merging import Stream, sort_table
from vsbbf.disk.exact.run_index import RunIndex
from vsbbf.disk.exact.run_list import RunList, Version
from vsbbf.disk.exact.runs import Run
from vsbbf.disk.exact.storage import ExactStorage
from vsbbf.disk.format.exact_state import RunInfo
from vsbbf.disk.format.payloads import decode_key_change
from vsbbf.disk.format.records import WalRecord
from vsbbf.disk.format.run_blocks import Entries
from vsbbf.filter.format.exact_file import DigestReader, ExactHeader
from vsbbf.filter.format.stream import check_end, check_size
from vsbbf.memory.budget import EXACT_BOOKKEEPING_BYTES
from vsbbf.scheduling.cooperative import run_cooperatively
from vsbbf.scheduling.steps import Steps
from vsbbf.store.contents.interface import Read


class ExactBuilder:
    """Fills the parts of one filter, by `create`, by `receive`, or by `replay` and `load`."""

    def __init__(
        self,
        storage: ExactStorage,
        filter_id: int,
        number: int,
        header: ExactHeader,
        is_implicit: bool = False,
    ) -> None:
        """Take the memory of the plan, for a filter as of the record with this number."""
        storage.budget.require(header.plan.charged_bytes)
        self._bits = ExactBits(storage, header.plan)
        storage.budget.take(EXACT_BOOKKEEPING_BYTES)
        self._storage, self._id = storage, filter_id
        self._runs = RunList(storage, filter_id, Version(number, header, ()), is_implicit)
        self._keys = DigestSet(storage, self._runs)
        self.filter = ExactFilter(storage, self._keys, self._bits)

    async def create(self) -> ExactFilter:
        async with self._releasing_on_failure():
            await run_cooperatively(self._prepare_bits())
        return self.filter

    async def receive(self, reader: DigestReader, read: Read) -> ExactFilter:
        """Write the digests of a file to one run as they arrive, and set their bits."""

        async def chunks() -> AsyncIterator[Stream]:
            for size in reader.chunk_sizes():
                entries = Entries.added(await threads.run(reader.check, await read(size)))
                await run_cooperatively(self._bits.add_entries(entries))
                yield iter([entries])
            check_end(await read(1), reader.header.file_bytes)

        threads = self._runs.threads
        async with self._releasing_on_failure():
            await run_cooperatively(self._prepare_bits())
            if run := await self._runs.write(chunks(), reader.header.keys):
                self._runs.install(self._runs.version._replace(runs=(run,)))
        return self.filter

    def replay(self, record: WalRecord) -> None:
        """Apply a record from the log, or raise one of `payloads.MALFORMED`."""
        self._keys.apply(*decode_key_change(record.kind, record.payload), record.number)

    def load(self, infos: tuple[RunInfo, ...]) -> Steps[None]:
        """Read every run, which checks it and gives its index and its bits. This blocks.

        The bits include those of keys that a later run removes, until upkeep rebuilds them.
        """
        storage = self._storage
        yield from self._prepare_bits()
        for buffer in self._keys.buffers:
            for entries in sort_table(buffer.table()):
                yield from self._bits.add_entries(entries)
        for info in infos:
            runs = self._runs.version.runs
            index = RunIndex.within(info.entries, not runs, storage.budget.free_bytes)
            run = Run(storage.files, storage.directory.run_path(self._id, info.number), info, index)
            for entries in run.scan(fills_index=True):
                yield from self._bits.add_entries(entries)
            self._runs.install(self._runs.version._replace(runs=(*runs, run)))
        self.filter.is_recorded = True

    def _prepare_bits(self) -> Steps[None]:
        return self._bits.prepare(self._runs.version.header.plan, self._keys.count)

    @asynccontextmanager
    async def _releasing_on_failure(self) -> AsyncIterator[None]:
        try:
            yield
        except BaseException:
            await self.filter.release()
            raise


async def receive_exact(
    storage: ExactStorage, filter_id: int, header: bytes, read: Read, size_bytes: int | None
) -> ExactFilter:
    reader = DigestReader(header)
    check_size(size_bytes, reader.header.file_bytes)
    return await ExactBuilder(storage, filter_id, filter_id, reader.header).receive(reader, read)

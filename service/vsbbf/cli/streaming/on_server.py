"""Opens a filter on a server for streaming."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from vsbbf.cli.connect import connect
from vsbbf.cli.flags import Remote
from vsbbf.cli.streaming.target import Answers, Target
from vsbbf_client import Filter


class ServerTarget(Target):
    """This is a filter that the SDK reaches."""

    is_remote = True

    def __init__(self, subject: Filter, fresh: bool | None) -> None:
        self.label = repr(subject.name)
        self._subject, self._fresh = subject, fresh
        self._doubts: list[str] = []

    def add_many(self, keys: list[Any]) -> Answers:
        return self._subject.add_many(keys)

    def remove_many(self, keys: list[Any]) -> Answers:
        return self._subject.remove_many(keys)

    def contains_many(self, keys: list[Any]) -> Answers:
        present = self._subject.contains_many(keys, fresh=self._fresh)
        if (doubt := self._subject.doubt) and doubt not in self._doubts:
            self._doubts.append(doubt)
        return present

    @property
    def over_capacity(self) -> bool:
        return self._subject.over_capacity

    def warnings(self) -> list[str]:
        texts = [
            f"the filter was not in step with its store ({doubt}), so keys were reported present"
            for doubt in self._doubts
        ]
        if self.over_capacity:
            texts.append(
                f"{self.label} is over capacity, and its error rate is rising (an exact filter "
                "reads the disk more often instead)"
            )
        return texts


@contextmanager
def open_on_server(
    remote: Remote, name: str, spec: dict[str, Any], fresh: bool | None = None, retries: int = 3
) -> Iterator[ServerTarget]:
    """Open a filter, and with a spec create it if it is missing."""
    with connect(remote, retries) as client:
        subject = client.create(name, **spec) if spec else client.filter(name)
        subject.contains_many([])  # so that a mistake shows before any input is waited for
        yield ServerTarget(subject, fresh)

import asyncio
import inspect

import pytest

from vsbbf_client import AsyncClient, AsyncFilter, Client


class Blocking:
    """An async client or filter with each call run to its end, so that one test serves both."""

    def __init__(self, target, runner):
        self._target = target
        self._runner = runner

    def __getattr__(self, attribute):
        found = getattr(self._target, attribute)
        if not callable(found):
            return found

        def call(*arguments, **options):
            result = found(*(getattr(each, "_target", each) for each in arguments), **options)
            if inspect.isawaitable(result):
                result = self._runner.run(result)
            return Blocking(result, self._runner) if isinstance(result, AsyncFilter) else result

        return call


@pytest.fixture(params=["sync", "async"])
def connect(request):
    closers = []
    with asyncio.Runner() as runner:

        def open_client(*arguments, **options):
            if request.param == "sync":
                opened = Client(*arguments, **options)
                closers.append(opened.close)
            else:
                opened = Blocking(AsyncClient(*arguments, **options), runner)
                closers.append(opened.aclose)
            return opened

        yield open_client
        for close in closers:
            close()


@pytest.fixture
def sdk(connect, server):
    return connect(server.url)

import asyncio
import threading

import pytest
import zarr


@pytest.fixture(autouse=True, scope="module")
def _quicker_stores():
    """Have Zarr's one thread read, code and write the files, and not hand each to a pool.

    These tests make hundreds of tiny stores, and handing over takes a quarter of their time. The
    stores of `tests/system` and `tests/storage` are written from the pool, and with indented JSON.
    """
    to_thread = asyncio.to_thread

    async def call(function, /, *arguments, **keywords):
        if threading.current_thread().name == "zarr_io":
            return function(*arguments, **keywords)
        return await to_thread(function, *arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch, zarr.config.set({"json_indent": None}):
        patch.setattr(asyncio, "to_thread", call)
        yield

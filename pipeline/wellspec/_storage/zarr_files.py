"""Zarr's access to a folder, with each file's read or write retried by itself."""

from typing import Any

from zarr.storage import LocalStore

from wellspec._storage.retry import retried_async


class RetryingStore(LocalStore):
    """One read of an array may touch thousands of files, too many to start again after every passing error."""

    async def _open(self, *args: Any, **kwargs: Any) -> None:
        await retried_async(super()._open, *args, **kwargs)

    async def get(self, *args: Any, **kwargs: Any) -> Any:
        return await retried_async(super().get, *args, **kwargs)

    async def set(self, *args: Any, **kwargs: Any) -> None:
        await retried_async(super().set, *args, **kwargs)

    async def exists(self, key: str) -> bool:
        return await retried_async(super().exists, key)

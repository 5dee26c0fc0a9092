"""Files that are slow to make and the same for everyone, kept between runs."""

import os
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_path


def cache_folder() -> Path:
    """``$XDA_CACHE_DIR``, else the user's cache folder."""
    folder = Path(os.environ.get("XDA_CACHE_DIR") or user_cache_path("xarray-assimilate"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def cached_file(name: str, write: Callable[[Path], object]) -> Path:
    """The cached file ``name``. One process makes it with ``write`` while the others wait."""
    path = cache_folder() / name
    if not path.exists():
        with FileLock(f"{path}.lock"):
            if not path.exists():
                partial = path.with_name(f"partial-{name}")
                write(partial)
                partial.replace(path)
    return path

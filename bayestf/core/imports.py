"""Importing ArviZ and PyMC where the home folder is read-only, or shared by workers that start together."""

import datetime
import os
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any
from unittest import mock

_LOCK = threading.Lock()


def import_arviz() -> Any:
    """ArviZ 0.23 keeps the date of its last notice in the user's cache, and its import fails if that write does.

    So it is given a folder of its own for that. PyMC imports it too, so this comes first.
    """
    with _LOCK:
        if "arviz" not in sys.modules:
            import platformdirs

            usual = platformdirs.user_cache_dir
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "daily_warning").write_text(datetime.date.today().isoformat())

                def cache(appname: str | None = None, *arguments: Any, **options: Any) -> str:
                    return folder if appname == "arviz" else usual(appname, *arguments, **options)

                with mock.patch.object(platformdirs, "user_cache_dir", cache):
                    import arviz  # noqa: F401
    return sys.modules["arviz"]


def import_pymc() -> Any:
    """PyTensor compiles in the home folder. Where that cannot be written, it is given a temporary one."""
    import_arviz()
    flags, home = os.environ.get("PYTENSOR_FLAGS", ""), os.path.expanduser("~")
    has_home = os.path.isdir(home) and os.access(home, os.W_OK)
    if not has_home and "pytensor" not in sys.modules and "compiledir" not in flags:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={tempfile.mkdtemp(prefix='pytensor-')},{flags}"
    import pymc

    return pymc

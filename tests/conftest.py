import hashlib
import os
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Numba notices a change to a kernel's own file, but not to the files of the kernels that it calls.
_kernels = sorted([*ROOT.glob("pcdist/*/kernels.py"), *ROOT.glob("pcdist/*/kernels/*.py")])
_kernels.append(ROOT / "pcdist/moments/correlations.py")  # It has a constant that they compile in.
_stamp = hashlib.sha256(b"".join(path.read_bytes() for path in _kernels)).hexdigest()[:16]
os.environ.setdefault("NUMBA_CACHE_DIR", str(ROOT / ".pytest_cache" / f"numba-{_stamp}"))


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds the real data sets."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir() or not (folder / "inputs").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("../shared is absent")
    return folder

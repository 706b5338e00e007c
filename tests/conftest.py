import functools
import http.server
import os
import threading
from pathlib import Path

import pytest
from hypothesis import settings

from scripts.benchmarks.slow_bucket import SlowBucket

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

os.environ.setdefault("NUMBA_CACHE_DIR", str(ROOT / ".pytest_cache" / "numba"))

# No cloud client of a test may look for a metadata server, whatever it is given.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds the real data sets."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir() or not (folder / "inputs").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("../shared is absent")
    return folder


@pytest.fixture
def s3(tmp_path):
    """An S3 server on loopback. Its bucket `lab` is the folder `s3.lab`."""
    with SlowBucket(tmp_path / "s3") as server:
        server.lab = server.folder / "lab"
        server.lab.mkdir(parents=True)
        yield server


@pytest.fixture
def served(tmp_path):
    """The URL at which a web server on loopback shows the test's folder."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()

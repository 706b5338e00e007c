"""An S3 server on loopback that answers late, fails on demand, and counts its requests.

    python -m scripts.benchmarks.slow_bucket FOLDER

The subfolders of FOLDER are its buckets. It prints its address, and serves until its standard
input closes. Tests run a `SlowBucket` in a thread. Benchmarks use `in_process_of_its_own`, so that
the server does not compete for their interpreter. It checks no signature.
"""

import bisect
import json
import os
import random
import re
import socket
import socketserver
import subprocess
import sys
import threading
import time
import uuid
from collections import Counter, defaultdict
from contextlib import contextmanager, suppress
from email.utils import formatdate
from pathlib import Path
from urllib.parse import parse_qsl, unquote
from urllib.request import ProxyHandler, build_opener
from xml.sax.saxutils import escape, unescape

SETTINGS = {
    "delay": 0.0,  # Seconds before each answer.
    "faults": 0.0,  # The share of requests that are throttled, dropped or cut short.
    "bandwidth": 0.0,  # Bytes a second for each access key. 0 means no cap.
    # From the request of this number on, `answer` stands for so many answers. It is "lost", or a
    # status and a code. Status 200 meets only the requests that S3 can fail in that way.
    "answer": "",
    "answer_at": 1,
    "answers": 1,
    "absent": 204,  # The status for deleting a file that is not there. Google and Azure say 404.
    "deny": "",  # A pattern for "METHOD key". Requests that match are answered with 403.
    "region": "",  # If given, a request that is signed for another region is redirected.
    "conditions": True,  # Whether conditional writes are honoured, or silently ignored.
    "unchanging": False,  # Whether a bucket's files may be listed once and for all.
    "down_after": 0,  # After so many requests, the server refuses connections...
    "down_for": 0.0,  # ...for so many seconds.
}


def options_for(url, key="dummy"):
    """Return storage options with which a client looks nowhere else for a server or for keys."""
    region = {"region_name": "us-east-1"}
    return {"endpoint_url": url, "key": key, "secret": "dummy-secret", "client_kwargs": region}


def flags_for(url):
    options = options_for(url).items()
    pairs = [f"{k}={json.dumps(v) if isinstance(v, dict) else v}" for k, v in options]
    return [part for pair in pairs for part in ("--storage-option", pair)]


def _error(status, code, **headers):
    return status, headers, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()


def _version(status):
    return status.st_mtime_ns + status.st_ino + status.st_size


class SlowBucket:
    """The server. Use it as a context manager."""

    def __init__(self, folder):
        self.folder, self.port = Path(folder), 0
        self._lock, self._open, self._uploads, self._clock = threading.RLock(), set(), {}, 0
        self._running, self._closed, self.counts = 0, False, Counter()
        self.set()

    def set(self, **settings):
        """Replace all settings, and return the counts since the last call."""
        self.settings, self._chance = SETTINGS | settings, random.Random(0)
        self._listed, self._busy_until = {}, defaultdict(float)
        self.log = []  # The method and the key of each request.
        counts, self.counts = self.counts, Counter()
        return counts

    def __enter__(self):
        outer = self

        class Server(socketserver.ThreadingTCPServer):
            allow_reuse_address, daemon_threads, request_queue_size = True, True, 1024

            def finish_request(self, connection, _):
                outer._converse(connection)

        self._server = Server(("127.0.0.1", self.port), None)
        self.port = self._server.server_address[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self.options = options_for(self.url)
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closed = True
        self._stop()

    def _stop(self):
        self._server.shutdown()
        self._server.server_close()
        for connection in list(self._open):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _go_down(self):
        self._stop()
        time.sleep(self.settings["down_for"])
        if not self._closed:
            self.__enter__()

    def _converse(self, connection):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._open.add(connection)
        with suppress(OSError), connection.makefile("rb") as incoming:
            while line := incoming.readline():
                method, target, _ = line.decode().split(" ")
                headers = {}
                while (line := incoming.readline().decode().strip()) != "":
                    name, _, value = line.partition(":")
                    headers[name.lower()] = value.strip()
                if "expect" in headers:
                    connection.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
                length = int(headers.get("content-length", 0))
                if len(body := incoming.read(length)) < length:
                    break
                if not self._serve(connection, method, target, headers, body):
                    break
        self._open.discard(connection)

    def _serve(self, connection, method, target, headers, body):
        """Answer one request, and say whether the connection is still good."""
        path, _, query = target.partition("?")
        if path == "/-/set":
            counts = json.dumps(self.set(**json.loads(body))).encode()
            return self._send(connection, method, "", 200, {}, counts)
        bucket, _, key = unquote(path)[1:].partition("/")
        query = dict(parse_qsl(query, keep_blank_values=True))
        kind = "LIST" if method == "GET" and not key else method
        signed = re.search(r"Credential=([^/]*)/\d+/([^/]*)", headers.get("authorization", ""))
        who, region = signed.groups() if signed else ("", "")
        with self._lock:
            self._running += 1
            self.counts.update([kind, "requests"])
            self.counts["at once"] = max(self.counts["at once"], self._running)
            self.log.append((kind, key or query.get("prefix", "")))
            faulty = self._chance.random() < self.settings["faults"]
            fault = self._chance.choice(["throttled", "failed", "dropped", "cut"]) * faulty
            status, _, code = self.settings["answer"].partition(" ")
            slow = (method == "POST" and "uploads" not in query) or "x-amz-copy-source" in headers
            due = (
                0 <= self.counts["requests"] - self.settings["answer_at"] < self.settings["answers"]
            )
            if status and due and (slow or status != "200"):
                fault = "dropped" if status == "lost" else "answered"
            self.counts["faults"] += bool(fault)
            if self.counts["requests"] == self.settings["down_after"]:
                threading.Thread(target=self._go_down, daemon=True).start()
        try:
            time.sleep(self.settings["delay"])
            if fault == "answered":
                answer = _error(int(status), code)
            elif fault == "throttled":
                answer = _error(503, "SlowDown")
            elif fault == "failed":
                answer = _error(500, "InternalError")
            elif self.settings["region"] not in ("", region):
                where = {"x-amz-bucket-region": self.settings["region"]}
                answer = _error(301, "PermanentRedirect", **where)
            elif self.settings["deny"] and re.search(self.settings["deny"], f"{kind} {key}"):
                # As S3 does, the refusal quotes the request, with its tokens.
                answer = _error(403, f"AccessDenied</Code><Code>{escape(str(headers))}")
            elif not (self.folder / bucket).is_dir() or ".." in path.split("/"):
                answer = _error(404, "NoSuchBucket")
            else:
                answer = self._answer(kind, self.folder / bucket, key, query, headers, body)
            # A dropped request has taken effect, and its sender cannot know that.
            return fault != "dropped" and self._send(connection, method, who, *answer, fault)
        finally:
            with self._lock:
                self._running -= 1

    def _send(self, connection, method, who, status, headers, body, fault=""):
        path, start, length = (None, 0, len(body)) if isinstance(body, bytes) else body
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        head = f"HTTP/1.1 {status} -\r\n{lines}Content-Length: {length}\r\n\r\n".encode()
        length = 0 if method == "HEAD" else length // 2 if fault == "cut" else length
        with self._lock:
            self.counts["bytes"] += length
            if cap := self.settings["bandwidth"]:
                self._busy_until[who] = max(self._busy_until[who], time.monotonic()) + length / cap
            wait = self._busy_until[who] - time.monotonic()
        time.sleep(max(wait, 0))
        connection.sendall(head + (b"" if path else body[:length]))
        if path:
            with path:
                if length:
                    connection.sendfile(path, start, length)
        return fault != "cut"

    def _answer(self, kind, bucket, key, query, headers, body):
        if kind == "LIST":
            return self._list(bucket, query)
        if kind in ("GET", "HEAD"):
            return self._read(bucket / key, headers) if key else (200, {}, b"")
        if kind == "DELETE" and "uploadId" not in query:
            status = 204 if (bucket / key).is_file() else self.settings["absent"]
            (bucket / key).unlink(missing_ok=True)
            return status, {}, b""
        if "delete" in query:
            done = ""
            for name in re.findall(r"<Key>(.*?)</Key>", body.decode()):
                if self.settings["deny"] and re.search(self.settings["deny"], f"DELETE {name}"):
                    done += f"<Error><Key>{name}</Key><Code>AccessDenied</Code><Message/></Error>"
                else:
                    (bucket / unescape(name)).unlink(missing_ok=True)
                    done += f"<Deleted><Key>{name}</Key></Deleted>"
            return 200, {}, f"<DeleteResult>{done}</DeleteResult>".encode()
        if "uploads" in query:
            self._uploads[upload := uuid.uuid4().hex] = {}
            return 200, {}, f"<Result><UploadId>{upload}</UploadId></Result>".encode()
        if "partNumber" in query:
            self._uploads[query["uploadId"]][int(query["partNumber"])] = body
            return 200, {"ETag": '"part"'}, b""
        if kind == "DELETE":
            return 204, {}, b""
        if source := headers.get("x-amz-copy-source", headers.get("x-goog-copy-source")):
            body = (self.folder / unquote(source).lstrip("/")).read_bytes()
        if "uploadId" in query:
            body = b"".join(part for _, part in sorted(self._uploads[query["uploadId"]].items()))
        return self._write(bucket / key, headers, body)

    def _read(self, path, headers):
        try:
            file = path.open("rb")
        except OSError:
            return _error(404, "NoSuchKey")
        status = os.fstat(file.fileno())
        size, found = status.st_size, self._describe(status)
        if "range" not in headers:
            return 200, found, (file, 0, size)
        first, last = headers["range"].removeprefix("bytes=").split("-")
        start = int(first) if first else max(size - int(last), 0)
        stop = min(int(last) + 1, size) if first and last else size
        if start >= size:
            file.close()
            return _error(416, "InvalidRange")
        found["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
        return 206, found, (file, start, stop - start)

    def _describe(self, status):
        return {
            "ETag": f'"{_version(status)}"',
            "x-goog-generation": _version(status),  # Google's XML interface is otherwise the same.
            "Last-Modified": formatdate(status.st_mtime, usegmt=True),
        }

    def _write(self, path, headers, body):
        with self._lock:
            held = str(_version(path.stat())) if path.is_file() else "0"
            wanted = headers.get("if-match", headers.get("x-goog-if-generation-match", held))
            wanted = "0" if "if-none-match" in headers else wanted.strip('"')
            if self.settings["conditions"] and wanted != held:
                return _error(412, "PreconditionFailed")
            path.parent.mkdir(parents=True, exist_ok=True)
            (draft := self.folder / ".draft").write_bytes(body)
            self._clock = max(self._clock + 10**9, time.time_ns())  # No version is used twice.
            os.utime(draft, ns=(self._clock, self._clock))
            draft.replace(path)
            found = self._describe(path.stat())
        return 200, found, f"<Result><ETag>{found['ETag']}</ETag></Result>".encode()

    def _objects(self, bucket):
        with self._lock:
            if not (self.settings["unchanging"] and bucket in self._listed):
                found = {}
                for folder, _, names in os.walk(bucket):
                    for path in (f"{folder}/{name}" for name in names):
                        with suppress(FileNotFoundError):
                            found[path[len(str(bucket)) + 1 :]] = Path(path).stat()
                self._listed[bucket] = sorted(found), found
            return self._listed[bucket]

    def _list(self, bucket, query):
        keys, found = self._objects(bucket)
        prefix, most = query.get("prefix", ""), min(int(query.get("max-keys", 1000)), 1000)
        after = query.get("continuation-token") or query.get("start-after", "")
        at, parts = max(bisect.bisect_left(keys, prefix), bisect.bisect_right(keys, after)), []
        while (more := at < len(keys) and keys[at].startswith(prefix)) and len(parts) < most:
            after, slash, _ = keys[at][len(prefix) :].partition("/")
            if slash and query.get("delimiter"):
                name, after = escape(f"{prefix}{after}/"), f"{prefix}{after}/\U0010ffff"
                parts.append(f"<CommonPrefixes><Prefix>{name}</Prefix></CommonPrefixes>")
            else:
                after, status = keys[at], found[keys[at]]
                parts.append(
                    f"<Contents><Key>{escape(after)}</Key><Size>{status.st_size}</Size>"
                    f'<ETag>"{_version(status)}"</ETag>'
                    "<LastModified>2000-01-01T00:00:00.000Z</LastModified></Contents>"
                )
            at = bisect.bisect_right(keys, after, at)
        parts.append(
            f"<KeyCount>{len(parts)}</KeyCount><IsTruncated>{more}</IsTruncated>".replace(
                str(more), str(more).lower()
            )
        )
        if more:
            parts.append(f"<NextContinuationToken>{escape(after)}</NextContinuationToken>")
        return 200, {}, f"<ListBucketResult>{''.join(parts)}</ListBucketResult>".encode()


class Controlled:
    """A server in another process."""

    def __init__(self, url):
        self.url, self.options, self.flags = url, options_for(url), flags_for(url)

    def set(self, **settings):
        opener = build_opener(ProxyHandler({}))
        with opener.open(f"{self.url}/-/set", json.dumps(settings).encode(), 30) as answer:
            return Counter(json.load(answer))


@contextmanager
def in_process_of_its_own(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, __file__, str(folder)], **pipes) as server:
        yield Controlled(server.stdout.readline().strip())


if __name__ == "__main__":
    with SlowBucket(sys.argv[1]) as served:
        print(served.url, flush=True)
        sys.stdin.read()

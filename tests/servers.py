"""A folder served on loopback, as a web server and as a bucket, with faults on request."""

import contextlib
import hashlib
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

from tests.processes import free_port


class Server(ThreadingHTTPServer):
    """`fault(request)` may return a status, "drop" (no reply) or "cut" (half of one)."""

    request_queue_size = 256

    def __init__(self, root, listing=True, ranges=True, fault=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.root, self.listing, self.ranges, self.fault = root, listing, ranges, fault
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.sent = [], []

    @property
    def as_bucket(self):
        """Storage options under which each folder is a bucket."""
        return {"anon": True, "endpoint_url": self.url}

    def taken(self):
        """The requests and the bytes since this was last asked."""
        requests, sent, self.requests, self.sent = self.requests, self.sent, [], []
        return len(requests), sum(sent)

    def handle_error(self, *_):  # clients drop connections that they no longer need
        pass


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", cut=False, **headers):
        self.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command == "GET":
            self.server.sent.append(len(body))
            self.wfile.write(body[: len(body) // 2] if cut else body)
        self.close_connection = cut

    def refuse(self, status):
        code = {403: "AccessDenied", 404: "NoSuchKey"}.get(status, "InternalError")
        self.reply(status, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode())

    def list_bucket(self, bucket, query):
        prefix, rows = query.get("prefix", [""])[0], {}
        for file in sorted(bucket.rglob("*")):
            if file.is_file() and (key := file.relative_to(bucket).as_posix()).startswith(prefix):
                first, deeper, _ = key.removeprefix(prefix).partition("/")
                if deeper and query.get("delimiter"):
                    rows[first] = (
                        f"<CommonPrefixes><Prefix>{prefix}{first}/</Prefix></CommonPrefixes>"
                    )
                else:
                    size = file.stat().st_size
                    rows[key] = f"<Contents><Key>{key}</Key><Size>{size}</Size></Contents>"
        body = f"<KeyCount>{len(rows)}</KeyCount>{''.join(rows.values())}"
        self.reply(200, f"<ListBucketResult>{body}</ListBucketResult>".encode())

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        server.requests.append(self.path)
        query, self.name, self.query = parse_qs(url.query), url.path.split("/")[-1], url.query
        fault = server.fault and server.fault(self)
        path = server.root / query.get("file", [unquote(url.path).lstrip("/")])[0]
        if fault == "drop":
            self.close_connection = True
        elif fault and fault != "cut":
            self.refuse(fault)
        elif "list-type" in query and server.listing:
            self.list_bucket(path, query)
        elif path.parent == server.root and path.is_dir() and self.command == "HEAD":
            self.reply(200 if server.listing else 403)
        elif not path.is_file() or ("file" in query and self.name != "download"):
            self.refuse(404 if server.listing else 403)
        else:
            self.send_file(path, cut=fault == "cut")

    do_HEAD = do_GET

    def send_file(self, path, cut):
        size = path.stat().st_size
        tag = f'"{hashlib.sha1(str(path.stat().st_mtime_ns).encode()).hexdigest()}"'
        span = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if not (span and self.server.ranges):
            return self.reply(200, path.read_bytes(), cut, ETag=tag)
        first, last = int(span[1]), min(int(span[2] or size), size - 1)
        if first >= size:
            return self.reply(416, Content_Range=f"bytes */{size}")
        with path.open("rb") as file:
            file.seek(first)
            body = file.read(last - first + 1)
        return self.reply(206, body, cut, Content_Range=f"bytes {first}-{last}/{size}", ETag=tag)


@contextlib.contextmanager
def served(root, **behaviour):
    with Server(root, **behaviour) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def keep_off_aws(monkeypatch):
    """A request that has lost its storage options then fails, on a closed port of this machine."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "ENDPOINT_URL": f"http://127.0.0.1:{free_port()}",
        "EC2_METADATA_DISABLED": "true",
        "DEFAULT_REGION": "us-east-1",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)

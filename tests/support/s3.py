"""A real S3 server on loopback, and a relay before it that counts requests and can misbehave."""

import json
import os
import re
import shutil
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import unquote

from tests.support.process import ROOT

HOST = "127.0.0.1"
REGION = "us-east-1"
KEY, SECRET = "RESERVEKITTESTKEY", "the-secret-of-these-tests-0123456789"
READER, WRITER = "RESERVEKITREADKEY", "RESERVEKITWRITEKEY"
_BLOCK = 20
_PARTS = ("master", "volume", "filer", "s3")
_RIGHTS = {KEY: ["Admin", "Read", "List", "Write"], READER: ["Read", "List"], WRITER: ["Write"]}


@contextmanager
def reserved_ports(count):
    """Ports for a server that must be told their numbers, which nothing else takes meanwhile.

    They lie under the range from which the system picks ports for other sockets. Test processes
    share that space out in blocks, and each claims a block by holding its first port.
    """
    for first in range(20_000, 30_000, _BLOCK):
        with ExitStack() as claim:
            try:
                claim.enter_context(socket.create_server((HOST, first)))
                ports = range(first + 1, first + _BLOCK)[:count]
                for port in ports:
                    socket.create_server((HOST, port)).close()
            except OSError:
                continue
            yield ports
            return
    raise OSError("no block of ports is free")


def variables(port, key=KEY, secret=SECRET):
    """With these, no client looks for credentials, a region or a server anywhere else."""
    return {
        "AWS_ACCESS_KEY_ID": key,
        "AWS_SECRET_ACCESS_KEY": secret,
        "AWS_REGION": REGION,
        "AWS_DEFAULT_REGION": REGION,
        "AWS_ENDPOINT_URL": f"http://{HOST}:{port}",
        "AWS_ENDPOINT_URL_S3": f"http://{HOST}:{port}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


class Server:
    """SeaweedFS. `files` is a client of the tests' own, which shares no code with the product's."""

    def __init__(self, process, port):
        from pyarrow.fs import S3FileSystem

        self.process, self.port, self._made = process, port, 0
        self.files = S3FileSystem(
            access_key=KEY,
            secret_key=SECRET,
            region=REGION,
            endpoint_override=f"http://{HOST}:{port}",
            allow_bucket_creation=True,
            allow_delayed_open=True,
        )

    def folder(self):
        """A URL under which there is nothing yet."""
        self._made += 1
        return f"s3://tests/{self._made}"

    def put(self, url, content):
        with self.files.open_output_stream(url.removeprefix("s3://"), compression=None) as stream:
            stream.write(content)

    def get(self, url):
        with self.files.open_input_file(url.removeprefix("s3://")) as stream:
            return stream.read()

    def content_type(self, url):
        with self.files.open_input_file(url.removeprefix("s3://")) as stream:
            return stream.metadata()["Content-Type"].decode()

    def names(self, url):
        from pyarrow.fs import FileSelector

        path = url.removeprefix("s3://")
        found = self.files.get_file_info(FileSelector(path, True, recursive=True))
        return sorted(each.path.removeprefix(f"{path}/") for each in found if each.is_file)

    def upload(self, folder, url=None):
        url = url or self.folder()
        for path in Path(folder).rglob("*"):
            if path.is_file():
                self.put(f"{url}/{path.relative_to(folder)}", path.read_bytes())
        return url


@contextmanager
def s3_server(folder):
    weed = shutil.which("weed", path=f"{ROOT}/build/seaweedfs/bin{os.pathsep}{os.environ['PATH']}")
    assert weed, "SeaweedFS is not installed: make test-stores installs it"
    identities = [
        {"name": key, "credentials": [{"accessKey": key, "secretKey": SECRET}], "actions": rights}
        for key, rights in _RIGHTS.items()
    ]
    (folder / "s3.json").write_text(json.dumps({"identities": identities}))
    names = [f"{part}.port{kind}" for part in _PARTS for kind in ("", ".grpc")]
    command = [weed, "server", "-s3", "-s3.config=s3.json", "-dir=.", f"-ip={HOST}"]
    command += [f"-ip.bind={HOST}", "-master.telemetry=false", "-s3.port.iceberg=0"]
    command += ["-master.volumeSizeLimitMB=1024", "-volume.max=100", "-volume.minFreeSpace=100MiB"]
    command += ["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"]
    with ExitStack() as stack:
        ports = dict(zip(names, stack.enter_context(reserved_ports(len(names))), strict=True))
        command += [f"-{name}={port}" for name, port in ports.items()]
        log = stack.enter_context((folder / "weed.log").open("wb"))
        process = stack.enter_context(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log))
        try:
            yield _ready(Server(process, ports["s3.port"]), folder / "weed.log")
        finally:
            process.kill()
            for port in ports.values():  # It has no option for where these go.
                for left in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                    left.unlink(missing_ok=True)


def _ready(server, log):
    deadline = time.monotonic() + 120
    while True:
        try:
            socket.create_connection((HOST, server.port)).close()
            server.files.create_dir("tests")
            for name in ("first", "second"):  # The second waits for the server's volumes.
                server.put(f"s3://tests/{name}", b"ready")
        except OSError:
            assert server.process.poll() is None, log.read_text()
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.2)
        else:
            return server


class Relay:
    """`requests` has each one's method and target, and `sent` the bytes that went to clients.

    `meddle` sees each request first. It may return bytes to answer with, "drop", "hang", or a
    number of bytes after which to cut the server's answer.
    """

    def __init__(self, server_port):
        self.requests, self.sent, self.meddle = [], 0, lambda method, target: None
        self._server_port, self._open = server_port, []
        self._listener = socket.create_server((HOST, 0), backlog=128)
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def objects(self, method="GET"):
        return {t[1:] for m, t in self.requests if m == method and "list-type" not in t}

    def close(self):
        for each in (self._listener, *self._open):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                server, room = socket.create_connection((HOST, self._server_port)), [None]
                self._open += [client, server]
                for each in (client, server):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for work in (self._ask, self._answer):
                    threading.Thread(target=work, args=(client, server, room), daemon=True).start()

    def _ask(self, client, server, room):
        with suppress(OSError):
            while data := client.recv(2**20):
                if line := re.match(rb"(GET|HEAD|PUT|POST|DELETE) (/\S*) HTTP/1", data):
                    self.requests.append(request := (line[1].decode(), unquote(line[2].decode())))
                    if (act := self.meddle(*request)) == "hang":
                        return
                    if isinstance(act, bytes):
                        client.sendall(act)
                    if isinstance(act, bytes | str):
                        break
                    room[0] = act
                server.sendall(data)
        for each in (client, server):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def _answer(self, client, server, room):
        with suppress(OSError):
            while data := server.recv(2**20):
                self.sent += len(data)
                client.sendall(data[: room[0]])
                if room[0] is not None and (len(data) >= room[0]):
                    break
            client.shutdown(socket.SHUT_RDWR)


def refusal(status, code, message=""):
    body = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"
    head = f"HTTP/1.1 {status} No\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    return (head + body).encode()

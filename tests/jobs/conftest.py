import os
import socket
import subprocess
import sys
import uuid
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest
from pyarrow.fs import FileSelector, FileSystem

from bench.books import standard_book
from tests.books import DATA
from tests.jobs.runs import wait_for


@pytest.fixture
def book(command):
    book = standard_book(1050).assign(id=range(1050), underlying=["A", "B"] * 525, quantity=2.0)
    book.loc[[5, 700], "volatility"] = [-1, -2]
    book.to_parquet("book.parquet", row_group_size=333)
    return book


@pytest.fixture
def start(command):
    """Starts Python in a process of its own; with a string, the command."""
    with ExitStack() as processes:

        def start(arguments):
            arguments = ["-m", "gpu_lattice", *arguments.split()] if isinstance(arguments, str) else arguments
            environment = os.environ | {"PYTHONPATH": str(DATA.parents[1])}
            process = subprocess.Popen([sys.executable, *arguments], env=environment, stderr=subprocess.PIPE, text=True)
            processes.enter_context(process)
            processes.callback(process.kill)
            return process

        yield start


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(address := ("127.0.0.1", 0))
        address = probe.getsockname()

    def listens():
        with suppress(OSError), socket.create_connection(address):
            return True

    log = tmp_path_factory.mktemp("s3") / "requests.log"
    arguments = [sys.executable, "-m", "moto.server", "-H", address[0], "-p", str(address[1])]
    with log.open("w") as output, subprocess.Popen(arguments, stdout=output, stderr=output) as server:
        try:
            wait_for(listens)
            yield SimpleNamespace(endpoint="{}:{}".format(*address), log=log)
        finally:
            server.kill()


@pytest.fixture
def s3(s3_server, monkeypatch):
    """An empty bucket on loopback."""
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    bucket = uuid.uuid4().hex
    query = f"endpoint_override={s3_server.endpoint}&scheme=http&region=us-east-1"

    def uri(path, key="MADEUPKEY:made%2Fup-secret"):
        return f"s3://{key}@{bucket}/{path}?{query}"

    store, _ = FileSystem.from_uri(uri("") + "&allow_bucket_creation=true")
    store.create_dir(bucket)

    def read(path):
        with store.open_input_file(f"{bucket}/{path}") as file:
            return file.read()

    def write(path, content):
        with store.open_output_stream(f"{bucket}/{path}") as file:
            file.write(content)

    def names(folder):
        return {entry.base_name for entry in store.get_file_info(FileSelector(f"{bucket}/{folder}", True))}

    def contents(folder):
        return {name: read(f"{folder}/{name}") for name in names(folder)}

    return SimpleNamespace(
        uri=uri, store=store, bucket=bucket, read=read, write=write, names=names, contents=contents, log=s3_server.log
    )

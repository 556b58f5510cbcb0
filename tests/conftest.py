import os
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from reservekit import GuardrailError, Result
from reservekit.cli.main import run
from tests.support import s3 as servers
from tests.support.schema import validate

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# A client that somehow has no keys must fail, and not ask the machine's metadata service for some.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture(autouse=True)
def _no_ambient_options(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RESERVEKIT_")]:
        monkeypatch.delenv(name)


@pytest.fixture(autouse=True, scope="session")
def _every_report_fits_the_published_schema():
    """Whatever test a report is made in, it is checked as its result or its refusal takes it."""

    def assign(refusal, name, value):
        # No caller sees the refusals in compare, which turns them into warnings.
        if name == "report" and value is not None and value["command"] != "compare":
            validate(value)
        Exception.__setattr__(refusal, name, value)

    def initialise(result, table, report, *rest, make=Result.__init__, **more):
        validate(report)
        make(result, table, report, *rest, **more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Result, "__init__", initialise)
        patch.setattr(GuardrailError, "__setattr__", assign)
        yield


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    """Its variables are set throughout, so that Spark's executors inherit them too."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        with servers.s3_server(tmp_path_factory.mktemp("s3")) as server:
            for name, value in servers.variables(server.port).items():
                patch.setenv(name, value)
            yield server


@pytest.fixture
def relay(s3_server, monkeypatch):
    """The product then reaches the server through this."""
    relay = servers.Relay(s3_server.port)
    for name, value in servers.variables(relay.port).items():
        monkeypatch.setenv(name, value)
    yield relay
    relay.close()


@dataclass(frozen=True)
class Ran:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in this process, with the test's own folder as the working one."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments):
        code = run([str(argument) for argument in arguments])
        return Ran(code, *capsys.readouterr())

    return invoke

import os
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from reservekit import GuardrailError, Result
from reservekit.cli.main import run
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

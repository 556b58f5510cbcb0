import pytest

from tests.support.jobs import Job


@pytest.fixture(scope="session", params=["second-price", "first-price"])
def started(request, tmp_path_factory):
    """A job that has run on a bare log, and then on two days of its own floors."""
    job = Job(request.param, tmp_path_factory.mktemp("started"))
    for day in (1, 2):
        job.night(day)
    return job


@pytest.fixture
def job(started, tmp_path):
    return started.copied_to(tmp_path / "own")


@pytest.fixture
def twin(started, tmp_path):
    """The same job, whose ad server draws the same auctions."""
    return started.copied_to(tmp_path / "twin")

import pytest

from tests.daemon.harness import Bench


@pytest.fixture
def bench(tmp_path):
    with Bench(tmp_path) as bench:
        yield bench
    bench.check_logs()

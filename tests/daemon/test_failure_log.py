import pytest

from bncd.daemon.io.drops import DropCounter
from bncd.daemon.status.failure_log import FailureLog


@pytest.mark.parametrize(("adapting", "warnings"), [({"10.0.0.2:4256"}, 0), ({"10.0.0.3:4256"}, 1)])
def test_a_full_queue_is_routine_only_for_a_link_that_finds_its_rate(caplog, adapting, warnings):
    failure_log, drops = FailureLog(), DropCounter()
    for second in range(5):
        drops.add("no_buffer", towards=("10.0.0.2", 4256))
        failure_log.review(drops, [], (), adapting, second)
    assert len(caplog.records) == warnings

import gc
import signal

import pytest
from hypothesis import HealthCheck, settings

# A shell starts a background job with SIGINT ignored, and the programs under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# A virtual network makes many objects and few cycles, so the default would search for those all the time.
gc.set_threshold(50_000)

# Like every other test, a property test is seeded and untimed. `--hypothesis-profile explore` looks further.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.register_profile("explore", settings.get_profile("seeded"), derandomize=False, max_examples=2000)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses among them
def pytest_collection_modifyitems(items):
    begun = set()
    for item in items:
        test = item.path, item.originalname
        if test in begun and item.get_closest_marker("many_cases"):
            item.add_marker("slow")
        begun.add(test)


@pytest.fixture(autouse=True, scope="session")
def own_state_home(tmp_path_factory):
    """The nodes that the tests start keep their state out of the user's home."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield

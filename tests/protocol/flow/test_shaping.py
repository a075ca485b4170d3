import pytest

from bncd.protocol.config import TunnelConfig
from bncd.protocol.flow.shaping import choose_shape
from bncd.protocol.wire import End, Path


@pytest.mark.parametrize("latency", [1, 3, 20])
def test_the_batches_of_a_file_follow_its_rate_whatever_its_latency(latency):
    file = TunnelConfig(("peer",), starts=True, latency=latency, bulk=True)
    path = Path(hops=4, delay=0.02, frame_bytes=1400)
    sizes = [choose_shape(file, path, rows_per_second).batch_size for rows_per_second in (400, 1600, 8000)]
    assert sizes == [16, 32, 64]


def test_heavy_traffic_gets_the_largest_batch_sooner_where_the_path_has_room():
    tunnel = TunnelConfig(("peer",), starts=True)
    paths = [Path(hops=2, delay=0.01, frame_bytes=1400, capacity=capacity) for capacity in (1.8e6, 2.4e6)]
    assert [choose_shape(tunnel, path, 1200).batch_size for path in paths] == [32, 64]


@pytest.mark.parametrize(
    ("delay", "end", "is_deep"),
    [(0.3, End.REACHED, False), (0.3, End.ONE_WAY, True), (0.015, End.REACHED, True)],
)
def test_only_a_long_path_with_top_ups_spends_no_time_on_a_deep_block(delay, end, is_deep):
    path = Path(hops=3, open_loop_hops=3, delay=delay, frame_bytes=1400, capacity=1e6, end=end)
    assert (choose_shape(TunnelConfig(("peer",), starts=True), path, 800).block_size > 1) == is_deep

import math
from dataclasses import replace

import pytest

from bncd.coding.outer import Encoder
from bncd.protocol.config import TunnelConfig
from bncd.protocol.flow.block_maker import BlockMaker
from bncd.protocol.flow.branches import Branch, Branches
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.flow.shaping import choose_shape
from bncd.protocol.flow.tunnel import Tunnel
from tests.protocol.parts import OPENING, new_context, new_link
from tests.protocol.rig import LINK


@pytest.mark.parametrize(("waited", "is_repaired"), [(0, True), (0.99, False)])
def test_repair_follows_the_last_rows_unless_they_have_expired(waited, is_repaired):
    context, tunnel = new_context(), Tunnel("t", TunnelConfig(("peer",), starts=True), 0)
    link = new_link(context, replace(LINK, feedback=False))
    branches = Branches(OutflowTable(context), None)
    branches.use([Branch(link)], OPENING, tunnel.config, 0)
    maker = BlockMaker(tunnel, branches, choose_shape(tunnel.config, branches.path(0), 100), Encoder(), 0)
    maker.begin(-waited, 0)
    maker.add([b"row"] * 4, 0)
    maker.end(0)
    with_the_rows = tunnel.counters.repair_rows
    while maker.due < math.inf:
        maker.step(maker.due, more_waits=False)
    assert (tunnel.counters.repair_rows > with_the_rows) == is_repaired

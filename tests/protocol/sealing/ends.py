"""The two ends of a sealed stream, with no node around them."""

from random import Random

from bncd.protocol.context import Context
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.sealing.opener import Opener
from bncd.protocol.sealing.sealer import Sealer
from bncd.protocol.sealing.sessions import Binding, Course, Party, Sessions
from bncd.protocol.wire.sealed import Credential

TERMS = Binding(b"a stream", "default", Course.BY_SETTINGS)


class End:
    """It is its own directory, and trusts whoever holds the tunnel's key."""

    credential = Credential("")

    def __init__(self, config, now):
        self.context, self._now = Context(Random(f"{config.keys} {now}").randbytes), now
        self.tunnel, self.sessions = Tunnel(TERMS.tunnel, config, now), Sessions(self.context, self, now)

    def sealer(self):
        return Sealer(self.sessions, self.tunnel, TERMS, (), self._now)

    def opener(self, source):
        return Opener(self.sessions, self.tunnel, TERMS, source.context.trust.keys.agreement_key)

    def identify(self, key, credential, course, only_answers=False):
        return Party(key)

    def trusts(self, certificate, course, only_answers=False):
        return True

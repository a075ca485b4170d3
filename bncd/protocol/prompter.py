"""When to ask a peer for a report: to keep an idle link alive, and when one is overdue."""

from __future__ import annotations

import math

from bncd.protocol.feedback import Feedback

KEEPALIVE = 1.0  # holds a NAT's mapping open, and shows a dead link before data needs it
FASTEST, SLOWEST_WHEN_BUSY, SLOWEST = 0.005, 0.1, 0.5
BACKOFF = 1 / 12  # of the silence so far
OVERDUE_ROUNDS = 1.25
PROMPTS_PER_PING = 4  # the others carry data, which a link with a small MTU would swallow


class Prompter:
    def __init__(self, feedback: Feedback, keeps_alive: bool) -> None:
        self.due = math.inf
        self.data_sent_at = -math.inf
        self._feedback = feedback
        self._keeps_alive = keeps_alive
        self._not_before = -math.inf
        self._prompts = 0

    def reckon(self) -> float:
        """Work out anew when the next prompt is due."""
        feedback = self._feedback
        if feedback.unanswered_since == math.inf:
            self._prompts = 0
            self.due = feedback.asked_at + KEEPALIVE if self._keeps_alive else math.inf
        else:
            overdue_at = feedback.unanswered_since + OVERDUE_ROUNDS * feedback.answer_seconds + FASTEST
            self.due = overdue_at if overdue_at > self._not_before else self._not_before
        return self.due

    def prompt(self, slot: float, now: float) -> bool:
        """Note a prompt. True if it may be data, which may also be just what the peer lacks."""
        silence = self._feedback.silence(now)
        slowest = SLOWEST_WHEN_BUSY if now - self.data_sent_at < KEEPALIVE else SLOWEST
        self._not_before = now + max(min(BACKOFF * silence, slowest), FASTEST, 2 * slot)
        self._prompts += 1
        return silence > 0 and self._prompts % PROMPTS_PER_PING > 0

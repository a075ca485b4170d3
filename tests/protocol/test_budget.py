import weakref

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.protocol.budget import Budget, Charge

LIMIT = 2100


def fill(account):
    while account.room > 0:
        account.charge(1)
    return account


def test_one_tunnel_gets_most_and_its_link_can_take_only_a_little_more():
    budget = Budget(LIMIT)
    accounts = [fill(budget.account("link", str(tunnel))) for tunnel in range(12)]
    assert accounts[0].used == pytest.approx(LIMIT * 4 / 7, abs=1)
    assert accounts[1].used > LIMIT / 20
    assert budget.whole.used == pytest.approx(LIMIT * 2 / 3, abs=1)
    assert fill(budget.account("another", "0")).used > LIMIT / 6


def test_accounts_that_grow_together_get_equal_parts_and_leave_some_free():
    budget = Budget(LIMIT)
    accounts = [budget.account(str(link), "tunnel") for link in range(5)]
    while growing := [account for account in accounts if account.room > 0]:
        min(growing, key=lambda account: account.used).charge(1)
    assert [account.used for account in accounts] == pytest.approx([accounts[0].used] * 5, abs=1)
    assert budget.account("newcomer", "tunnel").room > LIMIT / 10


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 2 * LIMIT))))
def test_the_whole_is_the_sum_of_the_charges(changes):
    budget = Budget(LIMIT)
    charges = [Charge(budget.account(str(n % 2), str(n // 4))) for n in range(6)]
    for index, amount in changes:
        charges[index].set(amount)
        assert budget.whole.used == sum(charge.amount for charge in charges)
        assert budget.whole.used < LIMIT or not charges[index].has_room


def test_an_account_is_shared_while_it_is_held_and_is_then_forgotten():
    budget = Budget(LIMIT)
    account = budget.account("link", "tunnel")
    assert budget.account("link", "tunnel") is account
    reference = weakref.ref(account)
    del account
    assert reference() is None

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.lab import numbered
from bncd.lab.numbered import Checker, datagram, number_of


@pytest.mark.parametrize("size", [1, 8, 9, 1200, 65_535])
def test_a_datagram_has_its_size_and_number(size):
    made = datagram(b"ab", 65_000, size)
    assert (len(made), number_of(made)) == (max(size, 8), 65_000)


def test_any_flipped_bit_or_changed_length_is_damage():
    whole = datagram(b"ab", 7, 40)
    flipped = [(int.from_bytes(whole) ^ 1 << bit).to_bytes(40) for bit in range(40 * 8)]
    cut = [whole[:length] for length in range(40)]
    assert {number_of(damaged) for damaged in [*flipped, *cut, whole + b"\0"]} == {None}


@given(st.lists(st.integers(0, 30), min_size=1))
def test_the_counts_are_those_of_a_list_of_all_that_came(numbers):
    checker = Checker()
    taken = [checker.take(datagram(b"ab", number, 20)) for number in numbers]
    assert taken == [None if number in numbers[:index] else number for index, number in enumerate(numbers)]
    new = list(dict.fromkeys(numbers))
    assert (checker.received, checker.duplicates) == (len(new), len(numbers) - len(new))
    assert checker.reordered == sum(number < max(new[: index + 1]) for index, number in enumerate(new))
    assert checker.missing == len(set(range(numbers[0], max(numbers))) - set(numbers))


def test_a_datagram_that_was_never_sent_is_damage():
    checker = Checker()
    assert checker.take(datagram(b"ab", 5, 20), sent=5) is None
    assert (checker.damaged, checker.received) == (1, 0)


def test_only_the_latest_gaps_are_remembered(monkeypatch):
    monkeypatch.setattr(numbered, "REMEMBERED_GAPS", 4)
    checker = Checker()
    for number in range(0, 100, 2):
        checker.take(datagram(b"ab", number, 20))
    assert [checker.take(datagram(b"ab", number, 20)) for number in (1, 91)] == [None, 91]

"""The checker, on histories whose verdict is plain."""

import pytest

from faults.checker import Era, Grant, History, Promise, check

A, B, C = Grant("a", 1), Grant("b", 2), Grant("c", 3)
READER_A, READER_B = Grant("a", 1, reads=True), Grant("b", 2, reads=True)
SEMAPHORE = [Era(permits=2)]


def verdict(*promises, **rest):
    return [violation.kind for violation in check(History(promises=[Promise(*each) for each in promises], **rest))]


def test_a_history_without_promises_fails():
    assert verdict() == ["no holder"]


def test_renewals_and_a_handover_at_the_very_end_of_a_promise_pass():
    assert verdict((A, 0, 100), (A, 50, 150), (B, 150, 200)) == []


def test_an_overlap_of_one_millisecond_is_found_and_measured():
    [violation] = check(History(promises=[Promise(A, 0, 100), Promise(B, 99, 200)]))
    assert (violation.kind, violation.ms) == ("overlap", 1)


def test_a_short_promise_does_not_cancel_an_earlier_long_one():
    assert verdict((A, 0, 500), (A, 10, 20), (B, 100, 200)) == ["overlap"]


def test_the_order_of_recording_does_not_matter():
    assert verdict((B, 99, 200), (A, 0, 100)) == ["overlap"]


def test_two_grants_to_one_contender_conflict():
    assert verdict((A, 0, 100), (Grant("a", 2), 50, 200)) == ["overlap"]


def test_peers_without_tokens_are_judged_on_overlap_alone():
    one, other = Grant("one", None), Grant("other", None)
    assert verdict((one, 0, 10), (other, 10, 20), (one, 20, 30), losses={one: 10}) == []
    assert verdict((one, 0, 15), (other, 10, 20)) == ["overlap"]


def test_readers_share_and_may_be_noticed_in_either_order():
    assert verdict((READER_B, 0, 100), (READER_A, 10, 100)) == []


@pytest.mark.parametrize(("first", "second"), [(READER_A, B), (A, READER_B)])
def test_a_reader_and_a_writer_conflict(first, second):
    assert verdict((first, 0, 100), (second, 50, 150)) == ["overlap"]


def test_a_semaphore_admits_its_permits_and_no_more():
    assert verdict((A, 0, 100), (B, 0, 300), (C, 100, 200), eras=SEMAPHORE) == []
    assert verdict((A, 0, 101), (B, 0, 300), (C, 100, 200), eras=SEMAPHORE) == ["overlap"]


def test_a_semaphore_is_not_shared_with_a_grant_of_the_lock_that_it_replaced():
    eras = [Era(), Era(since=50, permits=2)]
    assert verdict((A, 0, 100), (B, 100, 200), (C, 100, 200), eras=eras) == []
    assert verdict((A, 0, 60), (A, 55, 100), (B, 90, 200), eras=eras) == ["overlap"]


def test_a_token_that_falls_is_found():
    assert verdict((B, 0, 100), (A, 100, 200)) == ["token"]


def test_a_token_given_twice_is_found_even_among_readers():
    assert verdict((READER_A, 0, 100), (Grant("b", 1, reads=True), 0, 100)) == ["token"]


def test_a_semaphore_s_tokens_rise_for_each_contender_and_across_eras():
    assert verdict((B, 0, 100), (A, 10, 100), eras=SEMAPHORE) == []
    assert verdict((B, 0, 100), (Grant("b", 1), 100, 200), eras=SEMAPHORE) == ["token"]
    assert verdict((B, 0, 100), (A, 200, 300), eras=[*SEMAPHORE, Era(since=150, permits=2)]) == ["token"]


def test_a_grant_that_returns_after_it_was_lost_is_found():
    assert verdict((A, 0, 100), losses={A: 100}) == []
    assert verdict((A, 0, 100), (A, 200, 300), losses={A: 100}) == ["revival"]


def test_someone_must_be_promised_the_lock_soon_after_a_healing():
    assert verdict((A, 0, 100), (B, 550, 700), recoveries=[(500, 600)]) == []
    assert verdict((A, 0, 550), (B, 601, 700), recoveries=[(500, 600)]) == ["no holder"]

"""The time left, against schedules whose true length is known."""

import heapq

import pytest

from sfftcore.runner.progress import Tally, in_words


def forecasts(jobs, expected, slots):
    """Runs (rule, seconds) in order on `slots` cores. Gives (forecast, truth) at each job's end."""
    counts = {rule: sum(name == rule for name, _ in jobs) for rule, _ in jobs}
    tally, ends, now, said = Tally(counts, expected, slots, 0), [], 0, []
    waiting = list(enumerate(jobs))
    while waiting or ends:
        while waiting and len(ends) < slots:
            number, (rule, seconds) = waiting.pop(0)
            tally.start(number, rule, now)
            heapq.heappush(ends, (now + seconds, number))
        now, number = heapq.heappop(ends)
        tally.end(number, now)
        said.append((now, tally.seconds_left(now)))
    return [(left, now - time) for time, left in said]


@pytest.mark.parametrize("slots", [1, 4])
def test_a_machine_three_times_slower_than_expected_is_allowed_for_early(slots):
    jobs = [("align", 6)] * 20 + [("solve", 60)] * 40 + [("snr", 15)] * 40
    said = forecasts(jobs, {"align": 2, "solve": 20, "snr": 5}, slots)
    for forecast, truth in said[12:-12]:
        assert forecast == pytest.approx(truth, rel=0.15)


def test_a_rules_own_times_replace_a_wrong_estimate():
    forecast, truth = forecasts([("solve", 100)] * 30, {"solve": 1}, 1)[0]
    assert forecast == pytest.approx(truth)


def test_an_overdue_job_still_has_time_left_and_a_failed_one_is_not_done():
    tally = Tally({"new_rule": 1}, {}, 2, 0)
    tally.start(7, "new_rule", 0)
    assert tally.stage == "new rule" and tally.seconds_left(500) > 10 and tally.fraction(500) < 1
    tally.end(7, 500, succeeded=False)
    assert tally.done.total() == 0 and tally.stage is None


def test_times_have_few_digits():
    assert [in_words(s) for s in (0, 23, 59, 1000, 9000)] == [
        "5 s",
        "25 s",
        "1 min",
        "17 min",
        "2.5 h",
    ]

import time

import pytest

from rxspark.runtime.threads import in_threads, stop_if_abandoned


def test_answers_come_in_the_order_of_the_calls():
    assert in_threads([lambda: time.sleep(0.05) or "slow", lambda: "quick"], 2) == ["slow", "quick"]


def test_a_failure_is_raised_and_ends_the_other_calls():
    started = []

    def endless():
        started.append(True)
        while True:
            stop_if_abandoned()
            time.sleep(0.01)

    with pytest.raises(ZeroDivisionError):
        in_threads([endless, lambda: 1 / 0, *[endless] * 5], 2)
    assert len(started) <= 2

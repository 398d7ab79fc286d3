import sys
import time

import pytest
from processes import succeed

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
    assert len(started) <= 1


@pytest.mark.lengthy
def test_the_limit_reaches_scipy_in_a_new_process():
    program = """
import threadpoolctl
from rxspark.runtime.threads import one_thread
with one_thread():
    import numpy, scipy.linalg
    print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""
    assert succeed(sys.executable, "-c", program, OMP_NUM_THREADS="4").stdout == "{1}\n"

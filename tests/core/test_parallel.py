"""Unlike works that run side by side."""

import sys
import threading

import pytest

from dem_uncertainty.core import Cancelled, InputError, Monitor
from dem_uncertainty.core.runtime.parallel import meanwhile, run_together


def until_stopped(monitor):
    for _ in range(2000):
        monitor.progress(0.5)
        threading.Event().wait(0.005)
    raise AssertionError("it was never stopped")


def test_results_and_messages_come_in_the_order_of_the_works_not_of_time():
    spoken, said, interval = threading.Event(), [], sys.getswitchinterval()

    def first(monitor):
        assert spoken.wait(10)
        monitor.warn("One.")
        return 1

    def second(monitor):
        monitor.info("Two.")
        monitor.warn("Three.", "unused")
        monitor.warn("One.")
        spoken.set()
        return 2

    monitor = Monitor(on_info=said.append, on_warning=said.append)
    assert run_together([(1, first), (1, second)], monitor) == [1, 2]
    assert said == ["One.", "Two.", "Three."] and [each.key for each in monitor.doubts] == ["other", "unused"]
    assert sys.getswitchinterval() == interval


def test_the_caller_hears_the_weighted_progress_and_can_cancel():
    heard = []
    monitor = Monitor(
        lambda share: heard.append((share, threading.get_ident())),
        is_cancelled=lambda: (0.8125, threading.get_ident()) in heard,
    )
    with pytest.raises(Cancelled):
        run_together([(3, until_stopped), (1, lambda _: None)], monitor.part(0.5, 1))
    assert {thread for _, thread in heard} == {threading.get_ident()}


@pytest.mark.parametrize("order", [1, -1])
def test_a_failure_stops_the_other_work_and_is_what_the_caller_sees(order):
    def failing(_):
        raise InputError("The disk is full.")

    with pytest.raises(InputError, match="disk is full"):
        run_together([(1, until_stopped), (1, failing)][::order], Monitor())


def test_work_done_meanwhile_runs_beside_the_block_and_its_failure_comes_after():
    begun, order = threading.Event(), []

    def work():
        order.append(begun.wait(60))
        raise ImportError

    with pytest.raises(ImportError), meanwhile(work):
        begun.set()
    assert order == [True]

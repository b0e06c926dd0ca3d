"""The scheduler on a simulated clock."""

import random
from collections import Counter

import pytest
from clockwork import Clockwork

from qso.core.messages import Abort, Attempt, Done, Failure, Gone, Needs, Notice, Saved, Task
from qso.execution import events as ev
from qso.execution.faults import MOST_FIRST_TASKS, QUARANTINE, attempts_allowed


def done(request, seconds=1.0):
    return [(seconds, Done(request.task.x[0], seconds))]


def failed(kind="error", seconds=0.01):
    failure = Failure(kind, "it broke")
    return [(seconds, Gone(failure) if kind in ("crash", "lost") else Done(failure, seconds))]


def world(behave, hosts, **options):
    clock = Clockwork(behave, **options)
    for host in hosts:
        clock.join(host)
    return clock


def batch(clock, xs, **terms):
    """Runs one batch to its end, and returns how long that took."""
    start, goal = clock.now, len(clock.finals()) + len(xs)
    clock.submit(xs, **terms)
    clock.run(until=lambda: len(clock.finals()) == goal)
    return clock.now - start


def reports(clock, kind):
    return [report for report in clock.reports[0] if isinstance(report, kind)]


class Checked(Clockwork):
    """Asserts that no worker is given two tasks at once, or a task whose simulator it lacks."""

    def __init__(self, behave):
        super().__init__(behave)
        self.busy, self.loaded = set(), set()
        handle = self.scheduler.handle

        def watched(event, now):
            if isinstance(event, ev.Heard) and isinstance(event.reply, Done):
                self.busy.discard(event.worker)
            return handle(event, now)

        self.scheduler.handle = watched

    def carry_out(self, instruction):
        if isinstance(instruction, ev.Equip):
            assert (instruction.worker, f"s{instruction.job}") not in self.loaded
            self.loaded.add((instruction.worker, f"s{instruction.job}"))
        if isinstance(instruction, ev.Assign):
            assert instruction.worker not in self.busy
            assert (instruction.worker, instruction.request.simulator) in self.loaded
            self.busy.add(instruction.worker)
        super().carry_out(instruction)


@pytest.mark.parametrize("seed", range(150))
def test_every_task_gets_exactly_one_result_whatever_happens(seed):
    rng = random.Random(seed)
    hosts = [f"h{rng.randrange(4)}" for _ in range(rng.randint(1, 9))]
    pace = {host: rng.choice([1, 1, 10]) for host in sorted(set(hosts))}
    timeout = rng.choice([None, 200.0])

    def behave(host, request):
        luck, seconds = rng.random(), pace[host] * rng.expovariate(1)
        saves = [(seconds / 2, Saved(b"half"))] * (rng.random() < 0.2)
        if request.task.x[0] % 11 == 5:
            return failed("output", seconds)
        if luck < 0.2:  # a dead worker may be reported twice, and may yet be heard from
            late = [*failed("lost", seconds + 1), *done(request, seconds + 2)]
            return saves + failed(rng.choice(["crash", "lost"]), seconds) + late
        if luck < 0.25:
            return failed("error", seconds)
        return [] if luck < 0.3 and timeout else saves + done(request, seconds)

    clock, sizes = Checked(behave), Counter()
    workers = [clock.join(host, rng.random() * 5) for host in hosts]
    for worker in rng.sample(workers, len(workers) // 2):
        clock.later(5 + rng.random() * 50, ev.Heard(worker, Gone(Failure("lost", "pre-empted"))))
    for delay in sorted(rng.random() * 60 for _ in range(6)):
        job, size = rng.randrange(3), rng.randint(1, 25)
        clock.submit(range(sizes[job], sizes[job] + size), job, delay, timeout=timeout, copies=seed % 3 > 0)
        sizes[job] += size
    clock.run()

    for job, size in sizes.items():
        finals = clock.finals(job)
        assert sorted(final.number for final in finals) == list(range(size))
        good = [final for final in finals if not isinstance(final.outcome, Failure)]
        assert all(final.outcome == final.number and final.number % 11 != 5 for final in good)
        attempts = [report for report in clock.reports[job] if isinstance(report, Attempt)]
        tries = Counter((a.number, a.outcome.kind) for a in attempts if isinstance(a.outcome, Failure))
        for final in set(finals) - set(good):
            assert tries[final.number, final.outcome.kind] >= attempts_allowed(final.outcome.kind, 2)
        assert clock.scheduler.busy(job) == 0


@pytest.mark.parametrize(("kind", "attempts"), [("output", 1), ("error", 3), ("crash", 5), ("lost", 10)])
def test_how_often_a_point_is_tried(kind, attempts):
    clock = world(lambda host, request: failed(kind) if request.task.x[0] else done(request), "aa")
    batch(clock, [0, 1])
    assert sum(request.task.x == (1,) for *_, request in clock.assignments) == attempts
    assert {final.number: final.outcome for final in clock.finals()} == {0: 0, 1: Failure(kind, "it broke")}


def test_a_timeout_dismisses_the_worker_and_there_is_none_by_default():
    clock = world(lambda host, request: done(request, 1e6), "a")
    assert batch(clock, [1]) == 1e6
    clock = world(lambda host, request: done(request, 1e6), "a")
    assert batch(clock, [1], timeout=10) == 10 + clock.restart + 10
    assert clock.finals()[0].outcome.kind == "timeout"


def test_a_retry_goes_to_another_host_even_if_it_has_to_wait():
    clock = world(lambda host, request: failed() if host == "a" else done(request, 50), "ab")
    batch(clock, [1, 2])
    assert [host for _, host, request in clock.assignments if request.task.x == (1,)] == ["a", "b"]


def test_a_bad_host_is_set_aside_before_it_swallows_the_queue_and_later_tried_again():
    clock = world(
        lambda host, request: failed() if host == "bad" else done(request), ["bad", "bad", "a", "b"]
    )
    batch(clock, range(200))
    assert all(final.outcome == final.number for final in clock.finals())
    assert sum(host == "bad" for _, host, _ in clock.assignments) <= 4
    assert [notice.text.split(":")[0] for notice in reports(clock, Notice)] == ["host bad is set aside"]
    batch(clock, range(200, 200 + 2 * int(QUARANTINE)))
    assert any(host == "bad" and time > QUARANTINE for time, host, _ in clock.assignments)


def test_many_bad_hosts_do_not_condemn_the_first_point():
    clock = world(lambda host, request: done(request) if host == "g" else failed(), "abcdeg")
    batch(clock, [7])
    assert clock.finals()[0].outcome == 7


def test_bad_points_do_not_condemn_a_host():
    clock = world(lambda host, request: failed() if 10 <= request.task.x[0] < 17 else done(request), "abc")
    batch(clock, range(60))
    assert not reports(clock, Notice)
    assert {host for _, host, _ in clock.assignments[-6:]} == set("abc")


def test_a_simulator_that_fails_everywhere_ends_the_job():
    clock = world(lambda host, request: failed(), "aabb")
    clock.submit(range(10_000))
    clock.run()
    assert [abort.reason.endswith("it broke") for abort in reports(clock, Abort)] == [True]
    assert len(clock.assignments) < 3.2 * MOST_FIRST_TASKS


def test_quick_failures_do_not_end_a_job_whose_successes_are_slow():
    clock = world(lambda host, request: failed() if request.task.x[0] else done(request, 1000), "aa")
    batch(clock, range(100))
    assert not reports(clock, Abort)


@pytest.mark.parametrize("broken", [True, False])
def test_a_streak_of_failures_is_checked_against_a_point_that_worked(broken):
    clock = world(
        lambda host, request: done(request) if request.task.x[0] < 0 and not broken else failed(), "a"
    )
    clock.submit(range(30), known_good=Task((-1.0,), 0, 0))
    clock.run()
    assert (len(clock.finals()), len(reports(clock, Abort))) == ((8, 1) if broken else (30, 0))


def uneven(host, request):
    return done(request, {"slow": 10.0, "fast": 0.5}.get(host, 1.0))


def test_lone_tasks_go_to_the_fastest_worker():
    clock = world(uneven, ["slow", "a", "fast", "b"])
    batch(clock, range(40))
    clock.run()
    assert [batch(clock, [x]) for x in range(5)] == [0.5] * 5


def test_copies_hide_a_slow_worker():
    def later_batches(copies):
        clock = world(uneven, ["slow", *"abcdefg"])
        return [batch(clock, range(16), copies=copies) for _ in range(6)][1:]

    assert max(later_batches(copies=True)) == 3  # ⌈16 / 7⌉
    assert min(later_batches(copies=False)) == 10


def test_copies_do_not_multiply_the_attempts_at_a_point_that_hangs():
    clock = world(lambda host, request: [] if request.task.x[0] else done(request), "aaa")
    batch(clock, [0, 1], timeout=10)
    assert len(clock.assignments) == 1 + 2


def test_a_late_success_in_the_first_batch_keeps_the_job_alive():
    clock = world(lambda host, request: done(request) if request.task.x[0] == 31 else failed("output"), "a")
    batch(clock, range(32))
    assert not reports(clock, Abort)


def test_even_workers_make_no_copies():
    rng = random.Random(0)
    clock = world(lambda host, request: done(request, rng.uniform(8, 12)), "abcd")
    for _ in range(20):
        batch(clock, range(6))
    assert len(clock.assignments) == 120


def test_a_retry_carries_the_last_checkpoint_and_progress_forgives_crashes():
    def behave(host, request):
        step = int(request.checkpoint or 0)
        return done(request) if step == 20 else [(1, Saved(b"%d" % (step + 1))), *failed("crash", 2)]

    clock = world(behave, "ab")
    batch(clock, [4])
    assert clock.finals()[0].outcome == 4


def test_jobs_share_the_workers_equally_and_a_closed_one_frees_its_share():
    clock = world(lambda host, request: done(request, 1.0 if request.simulator == "s0" else 7.0), "abcdef")
    clock.submit(range(5000), job=0)
    clock.submit(range(500), job=1, delay=3.5)
    clock.run(until=lambda: clock.now > 50)
    assert (clock.scheduler.busy(0), clock.scheduler.busy(1)) == (3, 3)
    clock.later(0, ev.Closed(1))
    clock.run(until=lambda: clock.now > 55)
    assert clock.scheduler.busy(0) == 6


def test_tasks_run_only_on_workers_of_their_kind_and_surplus_workers_go_when_idle():
    licensed = Needs(resources=(("licence", 1),))
    clock = world(lambda host, request: done(request), "aaa", restart=None)
    clock.join("b", needs=licensed)
    clock.submit(range(9), job=1, needs=licensed)
    clock.submit(range(9))
    clock.later(0.5, ev.Limited({Needs(): 1, licensed: 1}))
    clock.run()
    assert {(host, request.simulator) for _, host, request in clock.assignments} == {("a", "s0"), ("b", "s1")}
    assert (len(clock.assignments), sorted(clock.hosts.values())) == (18, ["a", "b"])


def test_with_a_copy_delay_a_free_worker_is_first_kept_for_new_tasks():
    clock = world(lambda host, request: done(request, 100 if len(clock.assignments) == 1 else 1), "ab")
    batch(clock, [0, 1], copy_delay=10)
    assert [time for time, *_ in clock.assignments] == [0, 0, 11]

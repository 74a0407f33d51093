"""The child process that computes jobs, and how a building waits for it."""

import operator
import os
import signal
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

from estimators.jobs import Job
from service.pipeline import Pipeline
from service.worker.background import Background
from service.worker.job_child import CONNECTIONS
from service.worker.jobs import BuildingJobs
from tests.support import streams
from tests.support.servers import PATIENCE, wait_until


@pytest.fixture
def background():
    made = Background()
    yield made
    made.close()


def computed(background, function, *arguments):
    job = Job(partial(function, *arguments), 0)
    background.submit(job, 0).result(PATIENCE)
    return job


def test_jobs_run_in_another_process_at_low_priority(background):
    assert background.pid is None
    assert computed(background, os.getpid).result() == background.pid != os.getpid()
    assert computed(background, os.nice, 0).result() == min(os.nice(0) + 5, 19)


def test_the_earliest_deadline_goes_first(background):
    computed(background, int)
    os.kill(background.pid, signal.SIGSTOP)
    jobs = {seconds: Job(time.monotonic, 0) for seconds in (1, 2, 3, *range(400, 0, -10))}
    futures = [background.submit(job, seconds) for seconds, job in jobs.items()]
    os.kill(background.pid, signal.SIGCONT)
    for future in futures:
        future.result(PATIENCE)
    # Up to three are with the child at once, and any of those may be held up.
    order = sorted(jobs, key=lambda seconds: jobs[seconds].result())
    assert sum(order[:20]) < sum(order[-20:]) / 2


def test_a_long_job_does_not_hold_up_the_others(background):
    long = Job(partial(time.sleep, 10 * PATIENCE), 0)
    background.submit(long, 0)
    assert [computed(background, abs, -n).done for n in range(5)] == [True] * 5
    assert not long.done


def test_a_failing_job_is_left_for_its_building_to_meet(background):
    job = computed(background, operator.truediv, 1, 0)
    assert not job.done
    with pytest.raises(ZeroDivisionError):
        job.result()
    assert computed(background, abs, -1).done


def test_a_child_that_dies_is_replaced(background):
    first = computed(background, os.getpid).result()
    os.kill(first, signal.SIGKILL)
    assert computed(background, os.getpid).result() not in (first, os.getpid())
    assert not computed(background, os._exit, 1).done
    assert computed(background, abs, -1).done


def test_the_child_ends_with_its_parent_even_in_mid_job():
    code = """if True:
        import functools, time
        from estimators.jobs import Job
        from service.worker.background import Background
        background = Background()
        jobs = [Job(functools.partial(time.sleep, s), 0) for s in (999, 0)]
        [background.submit(job, 0) for job in jobs][1].result()
        print(background.pid, flush=True)
        time.sleep(999)"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()

    def ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(ended, "the child to end")


def test_a_building_waits_only_for_an_overdue_job_and_computes_none_itself(background):
    packets = streams.packets(streams.in_wind(45), 25)
    wanted = streams.feed(Pipeline(streams.building()), packets)
    pipeline, found, waits = Pipeline(streams.building()), [], 0
    jobs = BuildingJobs(pipeline, background)
    for packet in packets:
        while awaited := jobs.before_packet(packet, crowded=True):
            assert pipeline.jobs_before(packet)
            waits += awaited.result(10 * PATIENCE) is None
        assert all(job.done for job in pipeline.jobs_before(packet))
        found += pipeline.push(packet).blocks
        jobs.submit()
    assert waits
    assert [b.estimates.values.tolist() for b in found] == [
        b.estimates.values.tolist() for b in wanted.blocks
    ]


def test_a_crowd_s_jobs_go_to_an_idle_child_until_half_their_time_is_up(background):
    computed(background, int)
    job = Job(os.getpid, 0)
    background.submit(job, 2 * PATIENCE, crowded=True).result(PATIENCE)
    idle = psutil.Process(job.result())
    assert idle.pid not in (background.pid, os.getpid())
    assert idle.nice() == 19
    idle.suspend()  # as when no processor is ever idle
    wait_until(lambda: idle.status() == psutil.STATUS_STOPPED)
    jobs = [Job(os.getpid, 0) for _ in range(CONNECTIONS + 2)]
    held = [background.submit(job, 2 * PATIENCE, crowded=True) for job in jobs[:CONNECTIONS]]
    wait_until(lambda: not background._queue)
    for job in jobs[CONNECTIONS:]:
        background.submit(job, 0.1, crowded=True).result(PATIENCE)
    assert not any(ended.done() for ended in held)
    for ended in held:
        background.hurry(ended)
        ended.result(PATIENCE)
    assert {job.result() for job in jobs} == {background.pid}

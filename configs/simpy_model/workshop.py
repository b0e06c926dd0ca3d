"""Machines that break down and queue for one repairer, in SimPy."""

import simpy


def simulate(x, run, machines=6, hours=2000):
    """x holds the repair rate, and the mean time between failures that upkeep buys."""
    repair_rate, uptime = x
    clock = simpy.Environment()
    repairer = simpy.Resource(clock)
    worked = 0.0

    def machine(random):
        nonlocal worked
        while True:
            stint = random.expovariate(1 / uptime)
            worked += min(stint, hours - clock.now)
            yield clock.timeout(stint)
            with repairer.request() as turn:
                yield turn
                yield clock.timeout(random.expovariate(repair_rate))

    for i in range(machines):
        clock.process(machine(run.stream(i)))  # a stream each keeps them in step from point to point
    clock.run(hours)
    return {"working": worked / hours}

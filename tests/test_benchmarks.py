"""The scripts whose output goes into the docs."""

import throughput


def test_what_ray_prints_stays_out_of_the_throughput_table(capsys):
    def rows():
        yield "a", 1, 2, 3
        print("(raylet) WARNING: 8 worker processes have been started\n")
        yield "b", 4, 5, 6

    throughput.show(rows())
    assert [line[:1] for line in capsys.readouterr().out.strip().splitlines()] == ["|"] * 4

"""Files of observations as people save them."""

import sys
from datetime import datetime

import numpy as np
import pytest

from qso import ProblemError
from qso.study import document_from
from qso.study.calibration import read_observations

ELAPSED = {"origin": datetime(2024, 6, 13, 23, 30), "unit": "min"}


@pytest.fixture
def read(tmp_path):
    def read(text, **calibration):
        (tmp_path / "o.csv").write_text(text)
        tables = {"simulator": {"command": [sys.executable]}, "variables": {"k": 1}}
        calibration = {"observations": "o.csv", "key": "time"} | calibration
        return read_observations(document_from(tables | {"calibration": calibration}), tmp_path)

    return read


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("time,flow\n15,1.5\n30,\n90,2", {}),
        ("Gauge 7\n\nTime [min];Flow\n15;1,5\n30;n/a\n90;2", {"columns": ["flow"]}),
        ("t,Q\n15,1.5\n30,-9999\n90,2", {"columns": {"time": "t", "flow": "Q"}, "missing": -9999}),
        ("time,flow\n0:15,1.5\n0:30,\n01:30:00,2", {"unit": "minutes"}),
        ("time,flow\n2024-06-13 23:45,1.5\n2024-06-14,\n2024-06-14T03:00:00+02:00,2", ELAPSED),
        ("time;flow\n13.06.2024 23:45;1,5\n14.06.2024 00:00;\n14.06.2024 01:00;2", ELAPSED),
        ("time,flow\n6/13/2024 11:45 PM,1.5\n6/14/2024,\n6/14/2024 1:00 AM,2", ELAPSED),
        ("time,flow\n13-Jun-24 23:45,1.5\n14-Jun-24 0:00,\n14-Jun-24 1:00,2", ELAPSED),
        (
            "Date Time flow\n13/06/2024 23:45 1.5\n14/06/2024 00:00 NA\n14/06/2024 01:00 2",
            ELAPSED | {"columns": {"time": ["Date", "Time"]}},
        ),
    ],
)
def test_every_spelling_reads_alike(read, text, settings):
    found = read(text, **settings)
    np.testing.assert_equal((found.keys, found.values), ([15, 30, 90], [1.5, np.nan, 2]))
    assert found.names == ["time", "flow"]


def test_a_date_that_reads_in_two_ways_needs_its_format(read):
    text = "time,flow\n01/02/2024,1\n02/02/2024,2"
    with pytest.raises(
        ProblemError, match=r"line 2: .* the day or the month may come first; set date_format"
    ):
        read(text)
    assert np.diff(read(text, date_format="%d/%m/%Y").keys) == 86400
    assert np.diff(read(text, date_format="%m/%d/%Y").keys) == 31 * 86400


def test_sigma_and_weights_from_columns_and_numbers(read):
    text = "time,flow,sd,level\n1,5,0.5,1\n2,6,0.25,3"
    assert read(text, sigma={"flow": "sd", "level": 2}).scales.tolist() == [0.5, 0.25, 2, 2]
    assert read(text, weights="sd", columns=["flow"]).scales == pytest.approx([2**0.5, 2])
    assert read(text, columns=["flow", "level"]).scales.tolist() == [0.5, 0.5, 1, 1]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("time,flow\n1,2\n2,-999\n3,4", {}, "set missing = -999"),
        ("time,flow\n1,2\n,3", {}, "line 3, column time"),
        ("time,flow\n1,2\n2,<0.1", {}, "line 3, column flow"),
        ("time,flow\n2024-06-01,2\n2024-06-31,3", {}, "line 3: '2024-06-31' is no date"),
        ("time,flow\n2024-06-01,2", {"unit": "h"}, "origin: missing"),
        ("time,flow\n1,2", {"unit": "h"}, "plain numbers"),
        ("time,flow\n1,2", {"sigma": {"flwo": 1}}, "did you mean 'flow'"),
        ("time,flow\n1,2", {"sigm": 1}, "calibration.sigm: unknown key; did you mean 'sigma'"),
    ],
)
def test_a_mistake_is_named(read, text, settings, message):
    with pytest.raises(ProblemError, match=message):
        read(text, **settings)

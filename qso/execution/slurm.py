"""What a SLURM job has left of its time."""

import os
import re
import subprocess
import time
from contextlib import suppress

_TIME_LEFT = re.compile(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)")  # [[days-]hours:]minutes:seconds
_PATIENCE = 20  # seconds, for a busy controller to answer


def seconds_left() -> float | None:
    """None outside a job, or if it has no limit. The controller is asked first, as a limit can be raised."""
    if job := os.environ.get("SLURM_JOB_ID"):
        with suppress(OSError, subprocess.SubprocessError):
            command = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
            answer = subprocess.run(command, capture_output=True, text=True, timeout=_PATIENCE, check=True)
            for *own, left in filter(None, map(str.split, answer.stdout.splitlines())):
                if own in ([], [job]):  # the tasks of an array are listed with their parent
                    return _seconds(left)
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    return int(end) - time.time() if end.isdecimal() and int(end) else None


def _seconds(text: str) -> float | None:
    if not (found := _TIME_LEFT.fullmatch(text)):
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
    return 60 * (60 * (24 * days + hours) + minutes) + seconds

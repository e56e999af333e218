"""What a process has used, from the kernel's own accounts."""

import contextlib
import ctypes
import re
import subprocess
import time
from pathlib import Path


def cpu_seconds(pid: int) -> float:
    """User and system time of all its threads, to the nanosecond: /proc counts only whole ticks."""
    clock = ctypes.c_int()
    if error := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(error, f"cannot read the CPU time of process {pid}")
    return time.clock_gettime(clock.value)


def memory(pid: int, field: str = "VmRSS") -> int:
    """Bytes. VmRSS is resident now, VmHWM at the peak, and RssAnon is what no other process can share."""
    return 1024 * int(re.findall(rf"^{field}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text(), re.MULTILINE)[0])


def live_heap(pid: int) -> int:
    """The bytes that a JVM's heap holds after a full collection."""
    histogram = subprocess.run(["jcmd", str(pid), "GC.class_histogram"], capture_output=True, text=True, check=True)
    return int(re.findall(r"^Total\s+\d+\s+(\d+)", histogram.stdout, re.MULTILINE)[0])


def operator_process(pod: str) -> int:
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            is_operator = (process / "comm").read_text() == "zklock-operator\n"
            if is_operator and (process / "root/etc/hostname").read_text().strip() == pod:
                return int(process.name)
    raise LookupError(f"no operator runs in the pod {pod}")

"""Moves a server's clock.

libfaketime will not do. The server reads the time in a signal handler, where that library may call `malloc`, and gives
the true time if the signal came during a wait, so that no timeout fires.
"""

import os
import struct
import subprocess
from datetime import UTC, datetime

from harness.cluster import Cluster

SHIM = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

static const volatile long long *offset;
static int (*true_time)(clockid_t, struct timespec *);

__attribute__((constructor)) static void attach(void) {
    int file = open(getenv("CLOCK_OFFSET_FILE"), O_RDONLY);
    true_time = dlsym(RTLD_NEXT, "clock_gettime");
    offset = mmap(NULL, sizeof *offset, PROT_READ, MAP_SHARED, file, 0);
    close(file);
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    /* Another library's constructor may ask first. */
    if (!offset) attach();
    int status = true_time(clock, now);
    if (clock == CLOCK_REALTIME) now->tv_sec += *offset;
    return status;
}

int gettimeofday(struct timeval *now, void *zone) {
    struct timespec exact;
    clock_gettime(CLOCK_REALTIME, &exact);
    *now = (struct timeval){exact.tv_sec, exact.tv_nsec / 1000};
    return 0;
}

time_t time(time_t *copy) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return copy ? *copy = now.tv_sec : now.tv_sec;
}
"""


def set_clock(cluster: Cluster, time: datetime) -> None:
    """To the nearest second. The first call takes effect when the server next starts, and later ones at once."""
    shim, offset = cluster.folder / "clock.so", cluster.folder / "clock"
    if not shim.exists():
        command = ["cc", "-shared", "-fPIC", "-Wall", "-Werror", "-xc", "-o", str(shim), "-", "-ldl"]
        subprocess.run(command, input=SHIM, text=True, check=True)
    cluster.environment |= {"LD_PRELOAD": str(shim), "CLOCK_OFFSET_FILE": str(offset)}
    # The server has it mapped, so it must not be truncated.
    with open(os.open(offset, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
        file.write(struct.pack("q", round((time - datetime.now(UTC)).total_seconds())))

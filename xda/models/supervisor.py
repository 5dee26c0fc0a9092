"""Run a command and leave none of its processes behind: ``supervisor.py CALLER_PID COMMAND...``.

This is a process of its own so that it outlives a caller that is killed. It imports little, as it
starts once for every run. Its exit status is the command's, or 128 plus the signal that ended it.
"""

import os
import signal
import sys
import time

_GRACE_SECONDS = 2.0  # between SIGTERM and SIGKILL: mpirun and srun must stop their remote ranks
_PR_SET_CHILD_SUBREAPER = 36


def main(caller: int, command: list[str]) -> int:
    sentinel = _leave_sentinel()
    stop: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: stop.append(number))
    os.setsid()
    _adopt_orphans()
    try:
        ignored_by_python = (signal.SIGPIPE, signal.SIGXFSZ)
        job = os.posix_spawn(
            command[0], command, os.environ, setpgroup=0, setsigdef=ignored_by_python
        )
    except OSError as error:
        print(f"It could not be started: {error}")
        return 126
    deadline = float("inf")
    code = -signal.SIGKILL.value
    while time.monotonic() < deadline:
        ended, status = os.waitpid(-1, os.WNOHANG)
        if ended == job:
            code = os.waitstatus_to_exitcode(status)
            break
        if deadline == float("inf") and (stop or ended == sentinel or os.getppid() != caller):
            _send(-job, signal.SIGTERM)
            deadline = time.monotonic() + _GRACE_SECONDS
        time.sleep(0.005)
    _send(-job, signal.SIGKILL)
    _kill_children()
    if deadline < float("inf"):
        code = -signal.SIGTERM.value  # a command that quits cleanly when told to has not finished
    if code < 0:
        print(f"\nIt was ended by signal {-code}: {signal.strsignal(-code)}")
    return code if code >= 0 else 128 - code


def _leave_sentinel() -> int:
    """Fork a process that stays in the caller's process group, and dies of what is sent to it.

    That is how Ctrl-C reaches a run that a thread other than the caller's main one waits for.
    """
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    read, write = os.pipe()
    if sentinel := os.fork():
        return sentinel
    os.close(write)
    os.read(read, 1)  # returns when the supervisor ends
    os._exit(0)


def _adopt_orphans() -> None:
    """On Linux, descendants that lose their parent become our children, even from a new session."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def _kill_children() -> None:
    while killed := [child for child in _children() if _send(child, signal.SIGKILL)]:
        for child in killed:
            os.waitpid(child, 0)


def _children() -> list[int]:
    children = []
    for name in filter(str.isdigit, os.listdir("/proc") if sys.platform == "linux" else []):
        try:
            with open(f"/proc/{name}/stat", "rb") as file:
                if int(file.read().rpartition(b")")[2].split()[1]) == os.getpid():
                    children.append(int(name))
        except (OSError, IndexError):  # it has just ended
            continue
    return children


def _send(target: int, number: int) -> bool:
    try:
        os.kill(target, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), sys.argv[2:]))

"""Rerun the comparison of Nino and Sandu (2014) on SPEEDY.

    python examples/paper_study [--quick] [--folder paper-study]

Each case is saved as it ends, so the same command resumes. A case uses one core: start the command
once for each core that you have, and they share the work.
"""

import argparse
import shutil
from pathlib import Path

from cases import cases, run
from filelock import FileLock, Timeout

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--quick", action="store_true", help="4 anomalies and 6 hours: a minute or two")
parser.add_argument("--folder", type=Path, default=Path("paper-study"))
arguments = parser.parse_args()
arguments.folder.mkdir(parents=True, exist_ok=True)

chosen = cases(arguments.quick)
for case in chosen:
    path = case.path(arguments.folder)
    try:
        with FileLock(path.with_suffix(".lock"), timeout=0):
            if not path.exists():
                print(f"{case.method}, N = {case.anomalies}, {case.errors} errors", flush=True)
                run(case, arguments.folder).to_netcdf(path.with_suffix(".partial"))
                path.with_suffix(".partial").replace(path)
    except Timeout:
        continue  # another process has it

if all(case.path(arguments.folder).exists() for case in chosen):
    from report import report

    shutil.rmtree(arguments.folder / "runs", ignore_errors=True)
    report(chosen, arguments.folder)
else:
    print("Other processes have the remaining cases. The last to end writes the report.")

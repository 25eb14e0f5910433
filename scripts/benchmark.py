"""Run speed benchmarks: ``python scripts/benchmark.py [topic ...] [--quick]``.

Each topic is a script in ``benchmarks/``, run in a process of its own with one thread for linear algebra.
With no topic, all run, which takes well over an hour.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent / "benchmarks"
TOPICS = sorted(path.stem for path in FOLDER.glob("[!_]*.py"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="topic", help=", ".join(TOPICS))
    parser.add_argument("--quick", action="store_true", help="small cases only, to see that all is working")
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - set(TOPICS):
        parser.error(f"unknown topic {sorted(unknown)}; choose from {TOPICS}")
    environment = os.environ | dict.fromkeys(
        ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"
    )
    failed = False
    for topic in arguments.topics or TOPICS:
        print(f"\n== {topic} ==", flush=True)
        command = [sys.executable, FOLDER / f"{topic}.py", *["--quick"] * arguments.quick]
        failed |= subprocess.run(command, env=environment).returncode != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

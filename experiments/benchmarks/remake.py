"""Remakes the manual's tables for a CPU: all of them, or those that are named.

It needs the `benchmark` extra and a quiet machine. Each table is made by a process of its own and
written at once, so one that fails leaves the others.
"""

import argparse
import os
import subprocess
import sys
import time

import report
import results

# By a table's name: its script, and the script's arguments.
TABLES = {
    "least-squares": ["peers.py", "least-squares"],
    "tight": ["peers.py", "tight"],
    "differences": ["peers.py", "differences"],
    "stores": ["stores.py"],
    "gradients": ["gradients.py"],
    "expansion": ["expansion_speed.py"],
    "accelerators": ["lowering.py"],
    **{name: ["results.py", name] for name in results.TABLES},
    "coverage": ["interval_coverage.py"],
}


def remake(name, write):
    """Whether it succeeded."""
    # It is the checkout that is measured, and nothing has been compiled before.
    environment = os.environ | {"PYTHONPATH": str(report.ROOT)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, *TABLES[name], *(["--write"] if write else [])]
    started = time.perf_counter()
    process = subprocess.run(command, env=environment, cwd=report.ROOT / results.HERE)
    print(f"== {name}: {time.perf_counter() - started:.0f} s\n", flush=True)
    return process.returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--write", action="store_true", help="put the tables in the manual")
    options = parser.parse_args()
    if unknown := [name for name in options.tables if name not in TABLES]:
        parser.error(f"There is no table {unknown[0]}. Choose from {', '.join(TABLES)}.")
    failed = [name for name in options.tables or TABLES if not remake(name, options.write)]
    if failed:
        sys.exit(f"These tables failed, and were not written: {' '.join(failed)}")


if __name__ == "__main__":
    main()

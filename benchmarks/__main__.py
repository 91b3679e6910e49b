"""Run benchmarks on one thread, and write each one's page into ``docs/results``."""

import argparse
import importlib
import os
from pathlib import Path

from benchmarks.report import MissingDataError

HERE = Path(__file__).parent
PAGES = HERE.parent / "docs" / "results"
NAMES = sorted(path.stem for path in (HERE / "pages").glob("[!_]*.py"))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; default: all")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    # NumPy reads these when it is first imported, which the benchmarks do below.
    for variable in (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "RAYON_NUM_THREADS",
    ):
        os.environ[variable] = "1"
    PAGES.mkdir(exist_ok=True)
    for name in names:
        try:
            page = importlib.import_module(f"benchmarks.pages.{name}").run()
        except MissingDataError as error:
            print(f"{name}: skipped, because {error}")
            continue
        print(page, flush=True)
        (PAGES / f"{name}.md").write_text(f"{page}\n\nWritten by `python -m benchmarks {name}`.\n")


if __name__ == "__main__":
    main()

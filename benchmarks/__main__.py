"""Run benchmarks on one thread, and write each one's section of a page in ``docs/results``."""

import argparse
import importlib
import os
import re
from pathlib import Path

from benchmarks.report import MissingDataError

RESULTS = Path(__file__).parents[1] / "docs" / "results"
# The title of each page, and the modules of `benchmarks.pages` that write its sections.
PAGES = {
    "choices": ("Automatic parameters", ["noise", "pipelines"]),
    "signals": ("Seasons, bands and baselines", ["seasons", "bands", "baselines"]),
    "changes": (
        "Change points and knots",
        ["change_points", "likelihoods", "knots", "compression", "pwlf"],
    ),
    "images": (
        "Images and deconvolution",
        ["images", "volumes", "deblurring", "unknown_psf", "deconvolution"],
    ),
    "tables": ("Tables", ["tables", "regression"]),
    "speed": (
        "Speed",
        [
            "speed",
            "losses_speed",
            "volumes_speed",
            "change_points_speed",
            "deblurring_speed",
            "pptsvd_speed",
            "defaults_speed",
            "waiting",
            "scaling",
            "start_up",
        ],
    ),
}
PAGE_OF = {name: page for page, (_, names) in PAGES.items() for name in names}


def write_section(name: str, text: str) -> None:
    """Replace one section of a page. A comment before each section says what writes it."""
    path, (title, names) = RESULTS / f"{PAGE_OF[name]}.md", PAGES[PAGE_OF[name]]
    parts = re.split(
        r"<!-- python -m benchmarks (\w+) -->", path.read_text() if path.exists() else ""
    )
    sections = dict(zip(parts[1::2], parts[2::2], strict=True)) | {name: text}
    kept = (
        f"<!-- python -m benchmarks {each} -->\n\n{sections[each].strip()}"
        for each in names
        if each in sections
    )
    path.write_text("\n\n".join([f"# {title}", *kept]) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PAGE_OF)}; default: all")
    names = parser.parse_args().names or list(PAGE_OF)
    if unknown := set(names) - set(PAGE_OF):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    # NumPy reads these when it is first imported, which the benchmarks do below.
    for library in ("OMP", "OPENBLAS", "MKL", "RAYON"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    for name in names:
        try:
            text = importlib.import_module(f"benchmarks.pages.{name}").run()
        except MissingDataError as error:
            print(f"{name}: skipped, because {error}")
            continue
        print(text, flush=True)
        write_section(name, text)


if __name__ == "__main__":
    main()

"""The command line that every vignette shares."""

import argparse
from pathlib import Path


def options() -> argparse.Namespace:
    """Return ``quick`` (a bool) and ``output`` (an existing folder). A notebook's arguments are ignored."""
    parser = argparse.ArgumentParser(description="Run a geostanpy vignette.", allow_abbrev=False)
    parser.add_argument("--quick", action="store_true", help="use fewer draws, to finish in seconds")
    parser.add_argument(
        "--output", type=Path, default=Path(__file__).parent / "figures", help="folder for figures"
    )
    chosen = parser.parse_known_args()[0]
    chosen.output.mkdir(parents=True, exist_ok=True)
    return chosen

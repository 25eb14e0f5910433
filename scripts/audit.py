"""Draw models at random, and hold each to the laws. The exit status is 1 if one is broken.

Each result is appended to --out as it comes. Seeds that are already there are not run again, so a run can be
cut short, summarised with --seeds 0:0, and resumed. docs/validation.md describes the laws.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the models are small, and --jobs uses the cores

import argparse
import json
import re
import sys
import time
from pathlib import Path

import joblib
import pandas as pd
from auditing import accuracy, generator, laws, routes, runner


def examine(seed: int, options: argparse.Namespace) -> dict:
    start, model = time.process_time(), generator.draw(seed)
    if options.accuracy:
        record = accuracy.measure(
            model, options.cache, routes.forcing(*options.route) if options.route else ""
        )
    else:
        record = runner.examine(model, options.laws)
    return {"seed": seed, "call": model.call(), **record, "seconds": round(time.process_time() - start, 1)}


def announce(record: dict) -> None:
    """Print a line for a model, and a script for each law that it breaks."""
    if "verdict" in record:
        notes = [f"{key} {record[key]}" for key in ("verdict", "error", "where", "warned") if key in record]
    else:
        notes = [f"{len(record['held'])} held"]
        notes += [f"{name} {kind}" for kind in ("excused", "broken") for name in record[kind]]
    print(f"# Model {record['seed']}, {record['call'].partition(', data')[0]}): {', '.join(notes)}")
    print(*record.get("scripts", {}).values(), sep="\n", end="", flush=True)


def seed_range(text: str) -> list[int]:
    first, colon, last = text.partition(":")
    return list(range(int(first), int(last))) if colon else [int(seed) for seed in text.split(",")]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seed_range, default="0:200", help="A:B or A,B,C (default 0:200)")
    parser.add_argument("--most", type=int, help="stop at this many models")
    parser.add_argument("--jobs", type=int, default=1, help="models to run at once (default 1)")
    parser.add_argument("--out", type=Path, help="a file of results, one line of JSON for each model")
    parser.add_argument("--laws", nargs="+", default=[], choices=laws.LAWS, help="only these, on every model")
    parser.add_argument("--having", default="", help="only the models whose call holds this text")
    parser.add_argument("--without", help="none of the models whose call matches this regular expression")
    parser.add_argument(
        "--accuracy", action="store_true", help="measure EP against long runs of NUTS instead"
    )
    parser.add_argument("--cache", type=Path, help="with --accuracy: a folder that keeps what NUTS gave")
    parser.add_argument(
        "--route", nargs="+", default=[], choices=routes.ROUTES, help="with --accuracy: force these"
    )
    parser.add_argument("--show", action="store_true", help="only print each model as a script")
    options = parser.parse_args()

    kept = options.out.read_text().splitlines() if options.out and options.out.exists() else []
    records = [json.loads(line) for line in kept]
    done = {record["seed"] for record in records}
    models = (generator.draw(seed) for seed in options.seeds if seed not in done)
    models = [m for m in models if options.having in m.call() and (m.approximate or not options.accuracy)]
    models = [m for m in models if not (options.without and re.search(options.without, m.call()))]
    models = models[: options.most and max(options.most - len(records), 0)]
    if options.show:
        for model in models:
            print(f"# Model {model.seed}", *model.setup(), f"fit = {model.call()}", sep="\n")
        return 0
    jobs = (joblib.delayed(examine)(model.seed, options) for model in models)
    for record in joblib.Parallel(options.jobs, return_as="generator_unordered")(jobs):
        records.append(record)
        announce(record)
        if options.out:
            with options.out.open("a") as file:
                print(json.dumps(record), file=file)
    if not records:
        parser.error("no model was chosen, and --out holds none")
    table = pd.DataFrame(records).sort_values("seed")
    print(f"\n{len(table)} models, in {table['seconds'].sum():.0f} CPU seconds\n")
    return int(not (accuracy if options.accuracy else runner).report(table))


if __name__ == "__main__":
    sys.exit(main())

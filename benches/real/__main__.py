"""Run crowdia with no settings on real series, and print one table of how it did."""

import argparse
import json
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

from benches.real import board
from benches.real.outcome import command
from benches.real.truth import TRUTH, Truth, read_truth

#: Where the frames are looked for if CROWDIA_TEST_DATA is unset, as in .ci/run.
BESIDE = Path(__file__).resolve().parents[3] / "shared" / "data"


def run(truth: Truth, output: Path, record: Path) -> None:
    """Run from scratch, so that the time is that of a whole run, and record how it ended."""
    if output.exists():
        if not record.exists():
            sys.exit(f"{output} is not from this script; choose another folder, or add --score")
        shutil.rmtree(output)
    record.write_text(json.dumps({"failure": "the run was interrupted"}))
    start = time.perf_counter()
    failure = command("run", *truth.arguments, "-o", output)
    record.write_text(json.dumps({"failure": failure, "seconds": time.perf_counter() - start}))


def rows_of(truth: Truth, folder: Path, score_only: bool) -> list[board.Row]:
    output, record = folder / truth.name, folder / f"{truth.name}.json"
    if not truth.folder.is_dir():
        return board.failure(truth, "not run", f"there is no {truth.folder}")
    print(f"{truth.name} ...", file=sys.stderr, flush=True)
    if not score_only:
        run(truth, output, record)
    ending = json.loads(record.read_text()) if record.exists() else {}
    if ending.get("failure"):
        return board.failure(truth, "no result", ending["failure"])
    try:
        return board.score(truth, output, ending.get("seconds"))
    except Exception as error:  # One set's broken output must not cost the table of the others.
        return board.failure(truth, "not scored", f"{type(error).__name__}: {error}")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benches.real", description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help="by default, all")
    parser.add_argument("-o", "--output", type=Path, help="keep the outputs here, as OUTPUT/SET")
    parser.add_argument("--score", action="store_true", help="score the outputs that are there")
    parser.add_argument("--truth", type=Path, default=TRUTH, help="a file like truth.toml")
    options = parser.parse_args()
    data = Path(os.environ.get("CROWDIA_TEST_DATA") or BESIDE).resolve()
    if not data.is_dir():
        sys.exit(
            f"there is no folder {data}; set CROWDIA_TEST_DATA to the folder of real frames. "
            "docs/real-frames.md says where to get them"
        )
    sets = read_truth(data, options.truth)
    if unknown := [name for name in options.sets if name not in sets]:
        parser.error(f"there is no set {unknown[0]}; choose among {', '.join(sets)}")
    if options.score and not options.output:
        parser.error("--score needs the folder of the outputs, as -o OUTPUT")
    rows = []
    for name in options.sets or sets:
        with tempfile.TemporaryDirectory() as temporary:
            folder = options.output or Path(temporary)
            folder.mkdir(parents=True, exist_ok=True)
            rows += rows_of(sets[name], folder, options.score)
    print(board.markdown(rows))


if __name__ == "__main__":
    main()

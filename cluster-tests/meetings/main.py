"""Runs scripted meetings of two or three sessions, and checks who waits, what each sees, and who fails.

Every server needs a user and a database `windrow` with no password. PostgreSQL runs the meetings that hold under
`postgres`. Windrow runs each meeting once for every setting that it names, with its sessions on different nodes.
Each run has a schema of its own, which is dropped afterwards. The exit status is 1 if any run fails.

README.md describes the scripts.
"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from connections import Address, Target
from parsing import ScriptError, read_script
from run import LIMIT_SECONDS, Run
from script import Meeting

SCRIPTS = Path(__file__).parent / "scripts"


def addresses(text: str) -> list[Address]:
    parsed = []
    for address in text.split(","):
        host, port = address.rsplit(":", 1)
        if not host:
            raise ValueError(text)
        parsed.append(Address(host.strip("[]"), int(port)))
    return parsed


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    servers = parser.add_mutually_exclusive_group(required=True)
    servers.add_argument("--postgres", type=addresses, metavar="HOST:PORT", help="a real PostgreSQL")
    servers.add_argument("--windrow", type=addresses, metavar="HOST:PORT,...", help="the nodes' PostgreSQL ports")
    servers.add_argument("--frames", type=addresses, metavar="HOST:PORT,...", help="the nodes' frame ports")
    parser.add_argument("files", nargs="*", metavar="FILE", help="a script's path, or its name; all by default")
    parser.add_argument("--only", default="", metavar="SUBSTRING", help="run the meetings whose titles have this")
    parser.add_argument("--under", choices=["postgres", "snapshot"], help="run under this setting alone")
    parser.add_argument("--jobs", type=int, default=6, metavar="N", help="runs at a time; 6 by default")
    parser.add_argument(
        "--deadlock-seconds",
        type=float,
        default=LIMIT_SECONDS,
        metavar="N",
        help=f"the time in which a deadlock must end; {LIMIT_SECONDS} by default",
    )
    options = parser.parse_args()
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    return options


def read_meetings(files: list[str]) -> list[Meeting]:
    paths = [Path(file) if Path(file).is_file() else SCRIPTS / f"{Path(file).stem}.txt" for file in files]
    return [meeting for path in paths or sorted(SCRIPTS.glob("*.txt")) for meeting in read_script(path)]


def selected_runs(options: argparse.Namespace) -> list[Run]:
    nodes = options.postgres or options.windrow or options.frames
    target = Target(nodes, is_windrow=not options.postgres, uses_frames=bool(options.frames))
    return [
        Run(meeting, setting, target, options.deadlock_seconds)
        for meeting in read_meetings(options.files)
        for setting in meeting.settings
        if options.only in meeting.title
        if options.under in (None, setting)
        if target.is_windrow or setting == "postgres"
    ]


def main() -> int:
    options = arguments()
    try:
        runs = selected_runs(options)
    except (ScriptError, OSError) as error:
        print(error, file=sys.stderr)
        return 2
    if not runs:
        print("no meeting was selected", file=sys.stderr)
        return 2
    failed = 0
    with ThreadPoolExecutor(options.jobs) as threads:
        for report in threads.map(Run.play, runs):
            if report:
                failed += 1
                print(report, flush=True)
    print(f"{len(runs) - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())

"""Runs sysbench on one node and on PostgreSQL in turn, and prints their rates beside our targets.

It starts both on loopback, with their data in a temporary directory, and both sync each commit.
It needs Debian's `sysbench`.
"""

import argparse
import os
import re
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

# The least that Windrow's rate should be, as a multiple of PostgreSQL's.
TARGETS = {"oltp_read_only": 1.0, "oltp_read_write": 0.8, "oltp_point_select": 1.3}
CLIENTS = 8
HOST = "127.0.0.1"
START_SECONDS = 60
# PostgreSQL refuses to run as root, so root runs it as `nobody`.
NOBODY = 65534
# The same as in windrow-bench.
POSTGRES_SETTINGS = f"""
shared_buffers = 4GB
work_mem = 256MB
maintenance_work_mem = 1GB
effective_cache_size = 12GB
max_wal_size = 16GB
wal_buffers = 64MB
wal_level = minimal
max_wal_senders = 0
checkpoint_timeout = 1h
random_page_cost = 1.1
jit = off
max_parallel_workers_per_gather = {os.cpu_count()}
"""


class Failure(Exception):
    pass


@dataclass(frozen=True)
class Server:
    name: str
    port: int


@dataclass(frozen=True)
class Run:
    """Each is a count per second. sysbench starts a transaction again after a conflict, and counts it when it ends."""

    transactions: float
    retries: float


def output_of(command: Sequence[str | Path], directory: Path | None = None, user: int | None = None) -> str:
    done = subprocess.run(command, cwd=directory, user=user, group=user, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise Failure(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


@contextmanager
def windrow(binary: Path) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as directory:
        log = Path(directory) / "log"
        command = [str(binary), "serve", "--data-dir=data", f"--host={HOST}"]
        command += [f"--{port}=0" for port in ("port", "grpc-port", "pg-port", "http-port")]
        with log.open("w") as file:
            node = subprocess.Popen(command, cwd=directory, stdout=file, stderr=file)
        try:
            deadline = time.monotonic() + START_SECONDS
            while not (ready := re.search(r"ready in .* postgres=\S+:(\d+) ", log.read_text())):
                if node.poll() is not None or time.monotonic() > deadline:
                    raise Failure(f"the node did not start:\n{log.read_text()}")
                time.sleep(0.05)
            yield Server("Windrow", int(ready[1]))
        finally:
            node.kill()
            node.wait()


def client_of(port: int) -> list[str]:
    return [f"--host={HOST}", f"--port={port}", "--username=windrow"]


@contextmanager
def postgres(programs: Path) -> Iterator[Server]:
    user = NOBODY if os.getuid() == 0 else None
    with socket.create_server((HOST, 0)) as listener:
        port = listener.getsockname()[1]
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        if user is not None:
            os.chown(directory, user, user)

        def run(program: str, *arguments: str) -> None:
            output_of([programs / program, "--pgdata=data", *arguments], directory, user)

        run("initdb", "--username=windrow", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
        place = f"listen_addresses = '{HOST}'\nport = {port}\nunix_socket_directories = ''"
        (directory / "data/postgresql.auto.conf").write_text(place + POSTGRES_SETTINGS)
        try:
            try:
                run("pg_ctl", "start", "--wait", "--log=log")
            except Failure as failure:
                raise Failure(f"{failure}{(directory / 'log').read_text()}") from None
            output_of([programs / "createdb", *client_of(port), "windrow"])
            version = output_of([programs / "postgres", "--version"]).split()[2]
            yield Server(f"PostgreSQL {version}", port)
        finally:
            if (directory / "data/postmaster.pid").exists():
                run("pg_ctl", "stop", "--wait", "--mode=immediate")


def sysbench(server: Server, table_size: int, *arguments: str) -> str:
    place = [f"--pgsql-host={HOST}", f"--pgsql-port={server.port}", "--pgsql-user=windrow", "--pgsql-db=windrow"]
    # The workloads expect ids from 1 without gaps, which our SERIAL does not promise.
    table = [f"--table-size={table_size}", "--auto-inc=off"]
    return output_of(["sysbench", "--db-driver=pgsql", *place, *table, *arguments])


def measure(server: Server, workload: str, table_size: int, seconds: int) -> Run:
    report = sysbench(server, table_size, f"--threads={CLIENTS}", f"--time={seconds}", workload, "run")

    def rate(label: str) -> float:
        if not (found := re.search(rf"{label}: +\d+ +\(([\d.]+) per sec", report)):
            raise Failure(f"sysbench reported no {label}:\n{report}")
        return float(found[1])

    run = Run(rate("transactions"), rate("ignored errors"))
    if run.transactions == 0:
        raise Failure(f"{server.name} finished no transaction of {workload}:\n{report}")
    return run


def spread(values: Sequence[float], places: int) -> str:
    median, least, greatest = (f"{pick:,.{places}f}" for pick in (statistics.median(values), min(values), max(values)))
    return f"{median} ({least} to {greatest})" if len(values) > 1 else median


def cells(workload: str, runs: Sequence[Sequence[Run]]) -> list[str]:
    """`runs` has the node's, and then perhaps PostgreSQL's."""
    row = [workload]
    for own in runs:
        row += [spread([run.transactions for run in own], 0), f"{statistics.median(run.retries for run in own):,.0f}"]
    if len(runs) == 2:
        # A machine's speed drifts, so each run is compared with the one next to it.
        ratios = [ours.transactions / theirs.transactions for ours, theirs in zip(*runs, strict=True)]
        verdict = "met" if statistics.median(ratios) >= TARGETS[workload] else "missed"
        row += [spread(ratios, 2), f"{TARGETS[workload]:g}, {verdict}"]
    return row


def benchmark(options: argparse.Namespace) -> None:
    with ExitStack() as stack:
        servers = [stack.enter_context(windrow(options.windrow.resolve()))]
        if not options.no_postgres:
            servers.append(stack.enter_context(postgres(options.postgres.resolve())))
        for server in servers:
            sysbench(server, options.table_size, "oltp_read_write", "prepare")
        for server in servers[1:]:
            output_of([options.postgres.resolve() / "vacuumdb", *client_of(server.port), "--analyze", "windrow"])

        rows = []
        for workload in options.workloads:
            runs: dict[Server, list[Run]] = {server: [] for server in servers}
            for number in range(options.runs):
                # They take turns to go first.
                for server in reversed(servers) if number % 2 else servers:
                    run = measure(server, workload, options.table_size, options.seconds)
                    print(f"{workload}, run {number + 1}, {server.name}: {run.transactions:,.0f}/s", file=sys.stderr)
                    runs[server].append(run)
            rows.append(cells(workload, list(runs.values())))

    heads = ["Workload", *(head for server in servers for head in (server.name, "Retries"))]
    heads += [] if options.no_postgres else ["Ratio", "Target"]
    print(
        f"Transactions a second, with {CLIENTS} clients and {options.table_size:,} rows, in runs of {options.seconds} s\n"
    )
    for row in (heads, ["---"] * len(heads), *rows):
        print(f"| {' | '.join(row)} |")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("windrow", type=Path, help="the windrow binary")
    parser.add_argument("postgres", type=Path, nargs="?", help="the directory of PostgreSQL's binaries")
    parser.add_argument("--table-size", type=positive, default=1_000_000, help="rows (default: %(default)s)")
    parser.add_argument("--seconds", type=positive, default=10, help="the length of a run (default: %(default)s)")
    parser.add_argument("--runs", type=positive, default=3, help="of each workload (default: %(default)s)")
    parser.add_argument("--workloads", nargs="+", choices=TARGETS, default=list(TARGETS), help="(default: all)")
    parser.add_argument("--no-postgres", action="store_true", help="measure only Windrow")
    options = parser.parse_args()
    if options.postgres is None and not options.no_postgres:
        parser.error("give the directory of PostgreSQL's binaries, or --no-postgres")
    if shutil.which("sysbench") is None:
        sys.exit("sysbench is not installed; it is Debian's `sysbench` package")
    # So that the servers are stopped then too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        benchmark(options)
    except (Failure, OSError) as failure:
        sys.exit(str(failure))
    except KeyboardInterrupt:
        sys.exit("interrupted")


if __name__ == "__main__":
    main()

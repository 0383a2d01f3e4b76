"""pgbench's loader and built-in script, after which the books must balance. Usage: python3 with_pgbench.py HOST PORT"""

import re
import subprocess
import sys

HOST, PORT = sys.argv[1:]
CLIENTS, TRANSACTIONS = 4, 25


def run(program, *args):
    command = [program, "-h", HOST, "-p", PORT, "-U", "windrow", *map(str, args), "windrow"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    # pgbench reports a failed VACUUM or TRUNCATE, and goes on.
    assert done.returncode == 0 and "ERROR" not in done.stderr, (command, done.stdout, done.stderr)
    return done.stdout


def number(query):
    return int(run("psql", "-XAt", "-c", query))


for mode in ["simple", "prepared"]:
    # A run empties the history but keeps the balances, so each starts from a new load.
    run("pgbench", "-i", "-s", 1)
    for table, rows in [("accounts", 100_000), ("tellers", 10), ("branches", 1), ("history", 0)]:
        assert number(f"SELECT count(*) FROM pgbench_{table}") == rows, table

    # There is one branch, so any two transactions that overlap conflict.
    report = run("pgbench", "-M", mode, "-c", CLIENTS, "-t", TRANSACTIONS, "--max-tries", 100)
    processed = int(re.search(r"actually processed: (\d+)", report)[1])
    failed = int(re.search(r"failed transactions: (\d+)", report)[1])
    assert processed + failed == CLIENTS * TRANSACTIONS and processed > failed, report
    assert number("SELECT count(*) FROM pgbench_history") == processed, report

    total = number("SELECT sum(delta) FROM pgbench_history")
    for table, column in [("accounts", "abalance"), ("tellers", "tbalance"), ("branches", "bbalance")]:
        balance = number(f"SELECT sum({column}) FROM pgbench_{table}")
        assert balance == total, (mode, table, balance, total)

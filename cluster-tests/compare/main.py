"""Sends the same seeded random statements to Windrow and to PostgreSQL, and compares the answers.

Every server needs a user and a database `windrow` with no password, and PostgreSQL needs locale C. Each round drops
and creates the tables t0 to t2 and big, the views v and v1, and the types mood, quantity, price and code.

A query runs on --windrow in the interpreter, on DataFusion and as the server chooses, and on --cluster in one of
those ways. A write runs once on each server, in a way that changes. The executor that ran is checked: it must be the
one that was asked for, and the interpreter for a short statement if the server chose.

Column names and types, the text of every value, command tags, SQLSTATEs and transaction states are compared, and
after each write the whole table. Rows are multisets, but for the columns that ORDER BY determines. The exit status is
1 if anything differs. Only statements whose outcome SQL determines are generated, except that:
- The last digits of an aggregate of floats depend on the order of its rows.
- Any of several equal values, such as 1.0 and 1.00, may stand for a group, be its minimum, or sort first.
- Any of several errors may come first, and a row that is filtered out need not raise one. These count as open.
"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import count

from comparison import Comparison
from report import Report
from rounds import Round
from server import Address, Server
from subjects import Cluster, SecondPostgres, Subject


def address(text: str) -> Address:
    host, port = text.rsplit(":", 1)
    if not host:
        raise ValueError(text)
    return host.strip("[]"), int(port)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for flag, meaning in [
        ("--postgres", "gives the expected answers"),
        ("--windrow", "runs each query in every way"),
        ("--cluster", "a node of another Windrow, which runs each statement in one way"),
        ("--second-postgres", "tests the generator: runs other plans on shuffled rows, and must answer alike"),
    ]:
        parser.add_argument(flag, type=address, required=flag == "--postgres", metavar="HOST:PORT", help=meaning)
    for flag, default, meaning in [
        ("--seed", 1, "1 by default"),
        ("--statements", 3000, "start rounds until this many have run; 3000 by default"),
        ("--round", None, "run this round alone"),
        ("--until", None, "with --round: stop after this statement, and leave the tables as they are"),
        ("--examples", 1, "print this many of each kind of wrong answer, the shortest first"),
    ]:
        parser.add_argument(flag, type=int, default=default, metavar="N", help=meaning)
    parser.add_argument("--keep-going", action="store_true", help="do not stop at the first wrong statement")
    parser.add_argument("--echo", action="store_true", help="print each statement before it runs")
    options = parser.parse_args()
    servers = [at for at in (options.postgres, options.windrow, options.cluster, options.second_postgres) if at]
    if len(servers) < 2:
        parser.error("give --windrow, --cluster or --second-postgres")
    if len(set(servers)) < len(servers):
        parser.error("each address must be that of another server")
    if options.until is not None and options.round is None:
        parser.error("--until needs --round")
    return options


def run_round(options: argparse.Namespace, number: int, report: Report) -> None:
    """Each round has fresh connections."""
    wanted = [(Subject, options.windrow), (Cluster, options.cluster), (SecondPostgres, options.second_postgres)]
    with ExitStack() as stack:
        postgres = stack.enter_context(closing(Server(options.postgres)))
        subjects = [stack.enter_context(closing(kind(at))) for kind, at in wanted if at]
        threads = stack.enter_context(ThreadPoolExecutor(len(subjects)))
        comparison = Comparison(postgres, subjects, threads, Round(options.seed, number), report)
        comparison.run(options.keep_going, options.until, options.echo)


def main() -> int:
    options, report = arguments(), Report()
    try:
        for number in count() if options.round is None else [options.round]:
            run_round(options, number, report)
            if report.total >= options.statements or (report.wrong and not options.keep_going):
                break
    except (ConnectionError, KeyboardInterrupt) as error:
        print(f"stopped in round {number}: {error or 'interrupted'}", file=sys.stderr)
        return 1
    finally:
        report.print(options.examples, with_unintended=bool(options.second_postgres))
    return 1 if report.wrong else 0


if __name__ == "__main__":
    sys.exit(main())

"""psql's catalog commands, \\copy and scripts. Usage: python3 with_psql.py HOST PORT"""

import re
import subprocess
import sys

HOST, PORT = sys.argv[1:]
PSQL = ["psql", "-X", "-h", HOST, "-p", PORT, "-U", "windrow", "-d", "windrow", "-v", "ON_ERROR_STOP=1"]


def run(*args, stdin=""):
    return subprocess.run([*PSQL, *args], input=stdin, capture_output=True, text=True, timeout=120, check=False)


def psql(command, stdin=""):
    """The lines that a command prints, without the padding around cells."""
    done = run("-c", command, stdin=stdin)
    assert done.returncode == 0, (command, done.stderr)
    return ["|".join(cell.strip(" ") for cell in line.split("|")) for line in done.stdout.splitlines()]


def shows(command, *expected):
    lines = psql(command)
    missing = [line for line in expected if line not in lines]
    assert not missing, (command, missing, lines)


psql("DROP VIEW IF EXISTS psql_names; DROP TABLE IF EXISTS psql_items, psql_notes; DROP SCHEMA IF EXISTS psql_extra")
psql("""CREATE TABLE psql_items (
    id SERIAL PRIMARY KEY, name VARCHAR(20) NOT NULL, price NUMERIC(8,2), stock INT DEFAULT 7 CHECK (stock >= 0),
    added TIMESTAMPTZ DEFAULT now(), UNIQUE (id, name))""")
psql("CREATE INDEX psql_items_by_name ON psql_items (name)")
psql("CREATE VIEW psql_names AS SELECT id, name FROM psql_items")
psql("CREATE TABLE psql_notes (id INT PRIMARY KEY, note TEXT)")
psql("CREATE SCHEMA psql_extra")

# The catalog.
shows(r"\dt", "public|psql_items|table|windrow", "public|psql_notes|table|windrow")
shows(
    r"\d psql_items",
    'Table "public.psql_items"',
    "id|integer||not null|nextval('psql_items_id_seq'::regclass)",
    "name|character varying(20)||not null|",
    "price|numeric(8,2)|||",
    "stock|integer|||7",
    "added|timestamp with time zone|||now()",
    '"psql_items_pkey" PRIMARY KEY, btree (id)',
    '"psql_items_by_name" btree (name)',
    '"psql_items_id_name_key" UNIQUE CONSTRAINT, btree (id, name)',
    '"psql_items_stock_check" CHECK (stock >= 0)',
)
shows(r"\d psql_names", 'View "public.psql_names"', "id|integer|||", "name|character varying(20)|||")
shows(r"\dv", "public|psql_names|view|windrow")
shows(r"\dn", "psql_extra|windrow")
shows(r"\di", "public|psql_items_pkey|index|windrow|psql_items", "public|psql_items_by_name|index|windrow|psql_items")
assert any(line.startswith("windrow|windrow|UTF8|") for line in psql(r"\l"))
assert "Did not find any relation" in run("-c", r"\d psql_missing").stderr

# Enums and domains.
psql("DROP TABLE IF EXISTS psql_types; DROP TYPE IF EXISTS psql_mood; DROP DOMAIN IF EXISTS psql_code")
psql("CREATE TYPE psql_mood AS ENUM ('sad', 'glad')")
psql("CREATE DOMAIN psql_code AS VARCHAR(4) NOT NULL DEFAULT 'none' CHECK (length(VALUE) > 1)")
TYPES = ["numeric", "interval", "time without time zone", "timestamp(3) with time zone", "json", "numeric(4,1)[]"]
TYPES += ["inet", "cidr", "name", "oid", "regclass", "psql_mood", "psql_mood[]", "psql_code"]
psql(f"CREATE TABLE psql_types ({', '.join(f'c{i} {kind}' for i, kind in enumerate(TYPES))})")
shows(r"\d psql_types", *(f"c{i}|{kind}|||" for i, kind in enumerate(TYPES)))
shows(r"\dT psql_*", "public|psql_code|", "public|psql_mood|", "(2 rows)")
assert re.search(r"psql_mood\|4\|sad +\+\|.*\n\|+glad\|", "\n".join(psql(r"\dT+ psql_mood")))
[domain] = [line for line in psql(r"\dD psql_code") if line.startswith("public|")]
assert re.fullmatch(r"public\|psql_code\|character varying\(4\)\|\|not null\|'none'.*\|CHECK \(length.* > 1\)", domain)

# \copy, with the values that each format has to escape.
TEXT = "1\ttab\\there\n2\t\\N\n3\tback\\\\slash\n"
CSV = 'id,note\n4,"a, ""b"""\n5,\n6,""\n7,"two\nlines"\n'
assert psql(r"\copy psql_notes FROM pstdin", TEXT) == ["COPY 3"]
assert psql(r"\copy psql_notes FROM pstdin WITH (FORMAT csv, HEADER)", CSV) == ["COPY 4"]
assert psql(r"\copy (SELECT * FROM psql_notes WHERE id < 4 ORDER BY id) TO stdout") == TEXT.splitlines()
assert psql(r"\copy (SELECT * FROM psql_notes WHERE id > 3 ORDER BY id) TO stdout CSV HEADER") == CSV.splitlines()
assert sorted(psql(r"\copy psql_notes (id) TO stdout")) == list("1234567")
shows("SELECT count(*), count(note), sum(length(note)) FROM psql_notes", "7|5|33")
assert run("-c", r"\copy psql_notes FROM pstdin", stdin="8\tgood\nnine\tbad\n").returncode == 1
shows("SELECT count(*) FROM psql_notes", "7")

# The statements of one -c each answer, and are one transaction.
shows(
    "INSERT INTO psql_items (name, price) VALUES ('rake', 9.5); SELECT name, price, stock FROM psql_items",
    "INSERT 0 1",
    "rake|9.50|7",
)
failed = run("-c", "INSERT INTO psql_notes VALUES (10, 'undone'); INSERT INTO psql_notes VALUES (1, 'taken')")
assert failed.returncode == 1 and "ERROR" in failed.stderr, failed

# A script keeps what came before its first error, and stops there.
SCRIPT = """INSERT INTO psql_notes VALUES (11, 'kept');
SELECT * FROM psql_missing;
INSERT INTO psql_notes VALUES (12, 'never sent');
"""
stopped = run("-v", "VERBOSITY=verbose", "-f", "-", stdin=SCRIPT)
assert stopped.returncode == 3 and "42P01" in stopped.stderr, stopped
shows("SELECT id, note FROM psql_notes WHERE id >= 10", "11|kept", "(1 row)")

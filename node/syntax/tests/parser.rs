//! What the parser does with text of any kind. The `.slt` files test what statements mean.

use windrow_codec::SqlState;
use windrow_syntax::{DEPTH_MAX, Shape, parse, split};

const STATEMENTS: [&str; 8] = [
    "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r) SELECT DISTINCT ON (n) * FROM r ORDER BY n LIMIT $1",
    "SELECT sum(a) FILTER (WHERE b) OVER (w ROWS 1 PRECEDING EXCLUDE TIES) FROM t GROUP BY CUBE (a, b) WINDOW w AS ()",
    "SELECT E'é\\n', $x$ ; $x$, U&'\\00e9', x'1F', a[1:2], (b).c, CAST(d AS numeric(5, 2)[]), INTERVAL '1' DAY /* ; */",
    "INSERT INTO t AS x (a, b) VALUES (1, DEFAULT) ON CONFLICT (a) DO UPDATE SET (b) = ROW (2) WHERE true RETURNING *",
    "MERGE INTO t USING u ON t.a = u.a WHEN MATCHED AND b THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (1)",
    "CREATE TABLE t (a INT GENERATED ALWAYS AS IDENTITY (START WITH -5), b TEXT CHECK (b NOT LIKE 'x' ESCAPE '!'))",
    "COPY (SELECT a FROM t LEFT JOIN LATERAL f(1) WITH ORDINALITY AS g ON true) TO STDOUT WITH (FORMAT csv, HEADER)",
    "SET LOCAL TIME ZONE 'UTC'",
];

#[test]
fn a_garbled_statement_is_parsed_or_refused_in_plain_words() {
    let mut random = fastrand::Rng::with_seed(1);
    for sql in STATEMENTS {
        assert!(parse(sql).is_ok(), "{sql}");
        for _ in 0..2000 {
            let mut chars: Vec<_> = sql.chars().collect();
            let donor: Vec<_> = random.choice(STATEMENTS).unwrap().chars().collect();
            let [start, from] = [chars.len(), donor.len()].map(|length| random.usize(..length));
            let end = chars.len().min(start + random.usize(..9));
            chars.splice(start..end, donor[from..].iter().copied().take(random.usize(..9)));
            let garbled = String::from_iter(chars);
            drop((Shape::of(&garbled), split(&garbled)));
            if let Err(error) = parse(&garbled) {
                assert!(error.state() != SqlState::INTERNAL && error.message().len() < 200, "{garbled}: {error}");
            }
        }
    }
}

#[test]
fn nesting_of_any_kind_has_a_limit() {
    let kinds = [
        ("abs(", ")"),
        ("(", ")"),
        ("(SELECT ", ")"),
        ("NOT ", ""),
        ("- ", ""),
        ("ARRAY[", "]"),
        ("", " + 1"),
        ("", "::int"),
    ];
    let check = move || {
        for (open, close) in kinds {
            let nested = |depth: usize| format!("SELECT {}a{}", open.repeat(depth), close.repeat(depth));
            assert!(parse(&nested(100)).is_ok(), "{open}{close}");
            assert_eq!(
                parse(&nested(100 * DEPTH_MAX)).err().map(|error| error.state()),
                Some(SqlState::TOO_COMPLEX),
                "{open}{close}"
            );
        }
    };
    // As large a stack as a node's threads have.
    std::thread::Builder::new().stack_size(64 << 20).spawn(check).unwrap().join().unwrap();
}

#[test]
fn a_script_is_split_only_at_semicolons_between_statements() {
    let script = "SELECT ';' -- ;\n;; SELECT $$;$$ AS \";\" /* /* ; */ ; */";
    let parts: Vec<_> = split(script).unwrap().into_iter().map(|span| script[span].trim()).collect();
    assert!(
        parts.len() == 2 && parts[0].starts_with("SELECT ';'") && parts[1].starts_with("SELECT $$;$$ AS \";\""),
        "{parts:?}"
    );
}

"""The fixed words and literals that forms choose from, and the guards that keep operands in range."""

from values import quoted


def literals(text: str, separator: str | None = None) -> list[str]:
    return [quoted(word) for word in text.split(separator)]


# Each has the kind of its operand, which stands for `$`.
GUARDS = {
    "int4": ("int4", "($ % 1000)"),
    "numeric": ("numeric", "least(greatest($, -1000), 1000)"),
    "float8": ("float8", "CASE WHEN abs($) BETWEEN 0.001 AND 1000 THEN $ END"),
    "interval": ("interval", "least(greatest($, '-50 years'), '50 years')"),
    "ascii": ("text", "regexp_replace($, '[^ -~]', '', 'g')"),
}
GUARDS |= {
    kind: (kind, "least(greatest($, '1800-01-01'), '2500-01-01')") for kind in ("date", "timestamp", "timestamptz")
}
GUARDS |= {
    f"{kind}_{shape}": (kind, f"CASE {kind}_typeof($) WHEN '{shape}' THEN $ ELSE '{otherwise}' END")
    for kind in ("json", "jsonb")
    for shape, otherwise in [("object", '{"a": [1], "n": 2}'), ("array", '[2, "a"]'), ("number", "1.5")]
}

# None has a back-reference, which is refused, or \b, which is a word's edge in Windrow.
REGEXES = literals(r"""a ^a b$ [a-c]+[0-9] \d+ \w+ \s \W . .* ^$ a* a|ab (a|b)+ (a)(x)?(b) ([a-z])(\d*) a.*?b <.*?>
    \<.*\> [^a] [[:alpha:]]+ [[:digit:][:space:]] [a&&b] a{2} b{1,2} (?:ab)+ \mb \ya a\M \\ , o.l (?i)A ^(.)(.*)$
    (a|ab)(c|b1)? 本 \Aa \d\Z [%_] a+? (\w+),\s*(\w+) ^l""")
DATE_TEMPLATES = literals(
    'YYYY-MM-DD|HH24:MI:SS.US|HH12:MI AM|FMDay, FMMonth FMDDth YYYY|Dy Mon DD YY|DAY MONTH|dy mon|IYYY-"W"IW-ID|'
    'DDD D W WW Q|CC J|Y,YYY BC|YYY Y RM|SSSS MS|FF1 FF3 FF6|TZ OF|TZH:TZM|FMHH12 p.m.|DDTH IDDD|YYYYMMDD"T"HH24',
    "|",
)
NUMBER_TEMPLATES = literals("""9999 0000 FM9999 9999.99 FM9990.09 FM999.999 9,999.9 9G999D99 S9999 9999S MI9999 9999MI
    9999PR SG9999 99 0.000 .999 9999th FMRN 99V99 9.99EEEE FM0000.00 B9999.9""")
DATE_FIELDS = ["year", "month", "day", "dow", "doy", "quarter", "week", "isodow", "isoyear", "decade", "century"]
DATE_FIELDS += ["millennium", "epoch"]
CLOCK_FIELDS = ["hour", "minute", "second", "milliseconds", "microseconds", "epoch"]

CHOICES = {
    "n": ["1", "2", "3", "7", "10", "100"],
    "few": ["1", "1", "2", "3"],
    "offset": ["-2", "-1", "0", "1", "2", "5"],
    "decimal": ["0.1", "0.5", "1.25", "2.0", "3.000"],
    "fraction": ["0", "0.25", "0.5", "0.95", "1"],
    "sign": ["+", "-"],
    "op": ["+", "-", "*"],
    "bitwise": ["&", "|", "#"],
    "compare": ["=", "<>", "<", "<=", ">", ">=", "!="],
    "not": ["", "NOT "],
    "rounding": ["abs", "ceil", "ceiling", "floor", "round", "trunc", "sign"],
    "like": ["LIKE", "LIKE", "NOT LIKE", "ILIKE", "NOT ILIKE", "~~", "!~~*"],
    "pattern": literals("a%|%b%|_|%||a_|% |a\\%b|%本_|A%|ab|%\\\\%|%a%b%", "|"),
    "similar": literals("a% (a|b)_ %[0-9]+ a*b?% _{2} %(b|c)% a.b [^a]% a\\%b"),
    "matches": ["~", "~", "~*", "!~", "!~*"],
    "regex": REGEXES,
    "flags": literals("i n c s"),
    "all_flags": literals("g gi i gn"),
    "replacement": literals("|X|[\\&]|<\\1>|\\\\|$1", "|"),
    "separator": literals(",|a| |ab|", "|"),
    "side": ["LEADING", "TRAILING", "BOTH"],
    "encoding": literals("hex base64 escape"),
    "hash": ["sha224", "sha256", "sha384", "sha512"],
    "date_field": DATE_FIELDS,
    "clock_field": CLOCK_FIELDS,
    "field": DATE_FIELDS + CLOCK_FIELDS,
    "zone_field": ["timezone", "timezone_hour", "timezone_minute"],
    "interval_field": ["year", "month", "day", "decade", *CLOCK_FIELDS],
    "unit": literals("millennium century decade year quarter month week day hour minute second milliseconds days"),
    "interval_unit": literals("year quarter month day hour minute second"),
    "interval": [
        *(f"INTERVAL {text}" for text in literals("1 day|1 month|1 year|90 minutes|24 hours|-1 mon 2 days", "|")),
        *("INTERVAL '2' DAY", "INTERVAL '1.5' HOUR", "INTERVAL '1:30' MINUTE TO SECOND"),
    ],
    "stride": literals("15 minutes|1 day|7 days|36 hours", "|"),
    "zone": literals("UTC America/New_York Europe/London Asia/Kathmandu Australia/Lord_Howe PST CET +03 UTC+2"),
    "precision": ["0", "1", "3", "6"],
    "date_template": DATE_TEMPLATES,
    "number_template": NUMBER_TEMPLATES,
    "key": literals("a a b n n c"),
    "step": [*literals("a a b n n"), "0", "1", "-1"],
    "path": literals("{a} {n} {a,0} {a,b} {a,b,1} {c,d} {0} {-1} {2,0} {}"),
    # Only an integer can follow the first step, which may lead to an array.
    "object_path": literals("{a} {n} {z} {a,0} {a,-1} {a,5} {z,0}"),
    "truth": ["true", "false"],
    "network": ["<<", "<<=", ">>", ">>=", "&&"],
    "overlap": ["@>", "<@", "&&"],
    "quantifier": ["ANY", "ALL", "SOME"],
}

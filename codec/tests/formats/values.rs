use proptest::prelude::*;
use windrow_codec::Rounding::{Refuse, Round};
use windrow_codec::Type::*;
use windrow_codec::{Rounding, Type, Value, text};

use crate::strategies::*;

const MONEY: Type = Numeric { precision: 5, scale: 2 };

fn cast(value: impl Into<Value<'static>>, ty: Type, rounding: Rounding) -> String {
    value.into().cast(ty, rounding).map_or_else(|error| error.state().0.to_owned(), |value| value.to_string())
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn text_reads_back((types, rows) in table()) {
        for (value, ty) in rows.iter().flat_map(|row| row.iter().zip(&types)).filter(|(value, _)| !value.is_null()) {
            prop_assert_eq!(&text::parse(&value.to_string(), *ty, Refuse).unwrap(), value);
        }
    }

    #[test]
    fn a_cast_that_succeeds_is_stable(value in any_type().prop_flat_map(value_of), ty in any_type()) {
        for rounding in [Refuse, Round] {
            if let Ok(cast) = value.clone().cast(ty, rounding) {
                prop_assert_eq!(&Value::from_cell(cast.cell(), ty).unwrap(), &cast);
                prop_assert_eq!(&cast.clone().cast(ty, Refuse).unwrap(), &cast);
            }
        }
    }

    #[test]
    fn the_quick_reading_of_plain_text_agrees_with_the_full_one(
        inputs in prop::collection::vec(r"-?[0-9]{0,19}(\.[0-9]{0,3})?|-?3276[0-9]|[01]99[0-9]-[01][0-9]-[0-3][0-9]|[a é\x00]{0,4}", 20),
    ) {
        let types = [SmallInt, Int, BigInt, MONEY, Numeric { precision: 38, scale: 18 }, Date, Text, Varchar(2), Char(2)];
        for (input, ty) in inputs.iter().flat_map(|input| types.map(|ty| (input, ty))) {
            if let Some(cell) = text::plain_cell(input.as_bytes(), ty) {
                let value = Value::from(input.as_str()).cast(ty, Refuse).unwrap();
                prop_assert!(value.cell() == cell && !input.contains('\0'), "{} as {}", input, ty);
            }
        }
        prop_assert_eq!(text::plain_cell(b"-1.5", MONEY), Some(Value::Numeric(-150, 2).cell()));
    }

    #[test]
    fn short_numbers_read_as_the_standard_library_reads_them(
        inputs in prop::collection::vec(r"[0-9]{1,9}|[0-9]{0,4}[/:a é.][0-9]{0,4}", 50),
    ) {
        for input in inputs {
            let read = |ty| text::plain_cell(input.as_bytes(), ty);
            let cell = |digits: &str| digits.parse::<i64>().ok().map(windrow_codec::row::Cell::Int);
            prop_assert_eq!(read(BigInt), cell(&input));
            let (whole, fraction) = input.split_once('.').unwrap_or((&input, ""));
            let cents = cell(&format!("{whole}{fraction:0<2}")).filter(|_| fraction.len() <= 2 && input != ".");
            prop_assert_eq!(read(Numeric { precision: 18, scale: 2 }), cents, "{}", input);
        }
    }

    #[test]
    fn odd_text_is_a_value_or_a_data_error(input in r#"[-+.eE0-9 :TZ\\x{}"é]{0,45}"#, ty in any_type()) {
        if let Err(error) = text::parse(&input, ty, Round) {
            prop_assert!(error.state().0.starts_with("22"), "{}", error);
        }
    }
}

#[test]
fn frames_refuse_what_sql_rounds() {
    let cases: [(Value, Type, &str); 8] = [
        (2.5.into(), Int, "2"),
        (Value::Numeric(25, 1), Int, "3"),
        (Value::Numeric(-1005, 3), MONEY, "-1.01"),
        ("1.004".into(), MONEY, "1.00"),
        (9_007_199_254_740_993i64.into(), Double, "9.007199254740992e+15"),
        (0.123_456_789_1.into(), Real, "0.12345679"),
        ("2024-02-29 10:00".into(), Date, "2024-02-29"),
        ("2024-01-01 10:00:00+02".into(), Timestamp, "2024-01-01 10:00:00"),
    ];
    for (value, ty, rounded) in cases {
        assert_eq!(cast(value.clone(), ty, Round), rounded);
        assert_eq!(cast(value, ty, Refuse), "22000");
    }
}

#[test]
fn casts_give_postgresql_answers() {
    let cases: [(Value, Type, &str); _] = [
        (0.1.into(), Real, "0.1"),
        (0.1.into(), MONEY, "0.10"),
        (3.0.into(), SmallInt, "3"),
        (40_000.into(), SmallInt, "22003"),
        (f64::NAN.into(), BigInt, "22003"),
        ("1e2".into(), MONEY, "100.00"),
        ("1000".into(), MONEY, "22003"),
        (" 12 ".into(), Int, "12"),
        ("1.0".into(), Int, "22P02"),
        ("99999999999999999999".into(), BigInt, "22003"),
        ("1e999".into(), Double, "22003"),
        ("-inf".into(), Double, "-Infinity"),
        ("0.00001".into(), Double, "1e-05"),
        ("0.000123".into(), Double, "0.000123"),
        ("-1200".into(), Double, "-1200"),
        ("900719925474099.25".into(), Double, "900719925474099.2"),
        ("1e23".into(), Double, "9.999999999999999e+22"),
        ("33554448".into(), Real, "3.3554448e+07"),
        ("YES".into(), Boolean, "t"),
        ("o".into(), Boolean, "22P02"),
        (true.into(), Int, "42804"),
        ("abc  ".into(), Varchar(3), "abc"),
        ("abcd".into(), Char(3), "22001"),
        ("2023-02-29".into(), Date, "22008"),
        ("03/04/2024".into(), Date, "22007"),
        ("2024-01-01T00:30:00.50+0100".into(), TimestampTz, "2023-12-31 23:30:00.5+00"),
        (Value::Unsigned(1_000_000), Timestamp, "1970-01-01 00:00:01"),
        (r"a\000\\".into(), Bytea, r"\x61005c"),
        (r#"{"bb":1.50,"c":[1e2,"\u0041"],"c":[]}"#.into(), Jsonb, r#"{"c": [], "bb": 1.50}"#),
    ];
    for (value, ty, expected) in cases {
        assert_eq!(cast(value.clone(), ty, Refuse), expected, "{value:?} as {ty}");
    }
}

#[test]
fn deep_json_is_refused() {
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    assert_eq!(cast(nested(100), Jsonb, Refuse), nested(100));
    assert_eq!(cast(nested(101), Jsonb, Refuse), "54001");
}

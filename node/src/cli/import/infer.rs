//! Types that fit every value of a column, and lose nothing of any.

use windrow_codec::limits::NUMERIC_DIGITS_MAX;
use windrow_codec::text::{parse, parse_number};
use windrow_codec::{Rounding, Type, Value, rescale};

/// What a value looks like. Each is a bit, so that what a column holds is their union.
const BOOLEAN: u16 = 1;
const WHOLE: u16 = 1 << 1;
const FRACTION: u16 = 1 << 2;
/// NaN, an infinity, or a number too large or small for NUMERIC.
const FLOAT_ONLY: u16 = 1 << 3;
const DATE: u16 = 1 << 4;
const TIMESTAMP: u16 = 1 << 5;
const ZONED: u16 = 1 << 6;
const UUID: u16 = 1 << 7;
const TEXT: u16 = 1 << 8;

/// Any decimal of this many digits comes back from a double as it went in.
const DOUBLE_DIGITS: usize = 15;

#[derive(Clone, Copy, Default)]
pub struct Evidence {
    seen: u16,
    beyond_bigint: bool,
    beyond_double: bool,
    whole_digits: u8,
    fraction_digits: u8,
}

impl Evidence {
    #[inline]
    pub fn add(&mut self, text: &str) {
        if self.seen & TEXT == 0 && !text.trim_ascii().is_empty() {
            self.seen |= self.classify(text.trim_ascii());
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.seen |= other.seen;
        self.beyond_bigint |= other.beyond_bigint;
        self.beyond_double |= other.beyond_double;
        self.note_digits(other.whole_digits.into(), other.fraction_digits.into());
    }

    fn note_digits(&mut self, whole: usize, fraction: usize) {
        self.whole_digits = self.whole_digits.max(whole as u8);
        self.fraction_digits = self.fraction_digits.max(fraction as u8);
    }

    #[inline]
    fn classify(&mut self, text: &str) -> u16 {
        let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
        let whole = unsigned.iter().take_while(|byte| byte.is_ascii_digit()).count();
        // A leading zero or plus sign is part of a code or a telephone number, and a number would drop it.
        let is_code = whole > 1 && unsigned[0] == b'0' || text.starts_with('+');
        match &unsigned[whole..] {
            [] if !is_code && (1..=DOUBLE_DIGITS).contains(&whole) => {
                self.note_digits(whole, 0);
                return WHOLE;
            }
            [b'.', fraction @ ..]
                if !is_code
                    && (2..=DOUBLE_DIGITS).contains(&unsigned.len())
                    && fraction.iter().all(u8::is_ascii_digit) =>
            {
                self.note_digits(whole, fraction.len());
                return FRACTION;
            }
            _ => {}
        }
        let is = |ty| parse(text, ty, Rounding::Refuse).is_ok();
        match text.len() {
            10 if whole == 4 && is(Type::Date) => DATE,
            11.. if whole == 4 && is(Type::TimestampTz) => {
                if text[10..].contains(['+', '-', 'Z', 'z', 'U', 'u', 'G', 'g']) { ZONED } else { TIMESTAMP }
            }
            36 if is(Type::Uuid) => UUID,
            _ if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") => BOOLEAN,
            _ if is_code => TEXT,
            _ => self.classify_number(text, whole == unsigned.len()),
        }
    }

    fn classify_number(&mut self, text: &str, is_whole: bool) -> u16 {
        let (digits, scale) = match parse_number(text) {
            Ok(Value::Int(v)) => (v.into(), 0),
            Ok(Value::Numeric(v, scale)) => (v, scale),
            Ok(Value::Double(v))
                if !v.is_finite() || significant(text) == significant(&format!("{v:e}")) && !is_whole =>
            {
                return FLOAT_ONLY;
            }
            _ => return TEXT,
        };
        let length = digits.unsigned_abs().checked_ilog10().unwrap_or(0) as usize + 1;
        self.note_digits(length.saturating_sub(scale.into()), scale.into());
        self.beyond_bigint |= rescale(digits, scale, 0).is_none_or(|(whole, _)| i64::try_from(whole).is_err());
        self.beyond_double |= text.parse::<f64>().is_ok_and(|v| significant(text) != significant(&format!("{v:e}")));
        if is_whole { WHOLE } else { FRACTION }
    }

    pub fn best_type(&self) -> Type {
        let only = |kinds: u16| self.seen != 0 && self.seen & !kinds == 0;
        // Later loads into the table may bring larger numbers, so it gets all the digits that there are.
        let exact = Type::Numeric { precision: NUMERIC_DIGITS_MAX, scale: self.fraction_digits };
        match self.seen {
            BOOLEAN => Type::Boolean,
            DATE => Type::Date,
            ZONED => Type::TimestampTz,
            UUID => Type::Uuid,
            WHOLE if !self.beyond_bigint => Type::BigInt,
            WHOLE => exact,
            _ if only(DATE | TIMESTAMP) => Type::Timestamp,
            _ if only(WHOLE | FRACTION | FLOAT_ONLY) && !self.beyond_double => Type::Double,
            _ if only(WHOLE | FRACTION) && self.whole_digits + self.fraction_digits <= NUMERIC_DIGITS_MAX => exact,
            _ => Type::Text,
        }
    }
}

/// A number's digits, without the zeros at either end.
fn significant(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    mantissa.replace(['.', '-'], "").trim_matches('0').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_type_fits_every_value_and_loses_nothing() {
        let cases: [(&[&str], &str); 16] = [
            (&["1", "-9223372036854775808", ""], "bigint"),
            (&["1", "9223372036854775808"], "numeric(38,0)"),
            (&["1", "2.50", "1e-3", "0.30000000000000004"], "double precision"),
            (&["1.5", "NaN", "1e300"], "double precision"),
            (&["0.5", "9007199254740993"], "numeric(38,1)"),
            (&["0.12345678901234567891"], "numeric(38,20)"),
            (&["1", "007"], "text"),
            (&["+4712345678"], "text"),
            (&["1234567890123456789012345678901234567890"], "text"),
            (&["TRUE", "false"], "boolean"),
            (&["2024-02-29"], "date"),
            (&["2024-02-29", "2023-02-29"], "text"),
            (&["2024-02-29", "2024-02-29 10:00"], "timestamp"),
            (&["2024-02-29T10:00:00Z", "2024-02-29 10:00-05"], "timestamptz"),
            (&["123e4567-e89b-12d3-a456-426614174000"], "uuid"),
            (&["", "-", "."], "text"),
        ];
        for (values, expected) in cases {
            let mut evidence = Evidence::default();
            values.iter().for_each(|value| evidence.add(value));
            assert_eq!(evidence.best_type().to_string(), expected, "{values:?}");
        }
    }
}

//! Type inference: finds a type that holds all of a column's values exactly, and how its numbers and dates are written.

use windrow_codec::limits::NUMERIC_DIGITS_MAX;
use windrow_codec::text::{has_offset, parse, parse_number};
use windrow_codec::{Rounding, Type, Value, rescale};

use super::dates::{self, Convention, Order};
use super::numbers::{self, MARKS, Mark};
use super::spelling;

/// The kinds of value. Each is a bit, so that a column's kinds are their union.
const BOOLEAN: u16 = 1;
const YES: u16 = 1 << 1;
const NO: u16 = 1 << 2;
const NUMBER: u16 = 1 << 3;
const DATE: u16 = 1 << 4;
const TIMESTAMP: u16 = 1 << 5;
const ZONED: u16 = 1 << 6;
const UUID: u16 = 1 << 7;
const NESTED: u16 = 1 << 8;
const TEXT: u16 = 1 << 9;

/// Any decimal of up to this many digits survives a round trip through a double.
const DOUBLE_DIGITS: usize = 15;
/// If at most this many values make a column text, the user is told: they may be a row of totals or of units.
const STRAYS_MAX: u64 = 3;
/// The two orders that a date such as 03/04/2024 may have.
pub const ORDERS: [Order; 2] = [Order::Dmy, Order::Mdy];

/// What a type must offer to hold a set of numbers.
#[derive(Clone, Copy, Default)]
struct Needs {
    fraction: bool,
    /// NaN, an infinity, or a number too large or small for NUMERIC.
    float: bool,
    beyond_bigint: bool,
    beyond_double: bool,
    whole_digits: usize,
    fraction_digits: usize,
}

impl Needs {
    #[inline]
    fn merge(&mut self, other: Self) {
        self.fraction |= other.fraction;
        self.float |= other.float;
        self.beyond_bigint |= other.beyond_bigint;
        self.beyond_double |= other.beyond_double;
        self.whole_digits = self.whole_digits.max(other.whole_digits);
        self.fraction_digits = self.fraction_digits.max(other.fraction_digits);
    }

    /// The needs of one number. `None` unless `text` is a number in SQL's spelling that some type can hold.
    #[inline]
    fn of(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
        let whole_digits = unsigned.iter().take_while(|byte| byte.is_ascii_digit()).count();
        match &unsigned[whole_digits..] {
            _ if whole_digits == 0 || unsigned.len() > DOUBLE_DIGITS => {
                Self::of_long(text, whole_digits == unsigned.len())
            }
            [] => Some(Self { whole_digits, ..Self::default() }),
            [b'.', fraction @ ..] if fraction.iter().all(u8::is_ascii_digit) => {
                Some(Self { fraction: true, whole_digits, fraction_digits: fraction.len(), ..Self::default() })
            }
            [b'.' | b'e' | b'E', ..] => Self::of_long(text, false),
            _ => None,
        }
    }

    fn of_long(text: &str, is_whole: bool) -> Option<Self> {
        let is_kept = |v: f64| significant(text) == significant(&format!("{v:e}"));
        let (digits, scale) = match parse_number(text).ok()? {
            Value::Int(v) => (v.into(), 0),
            Value::Numeric(v, scale) => (v, scale),
            Value::Double(v) if !v.is_finite() || is_kept(v) && !is_whole => {
                return Some(Self { fraction: true, float: true, ..Self::default() });
            }
            _ => return None,
        };
        Some(Self {
            fraction: !is_whole,
            float: false,
            beyond_bigint: rescale(digits, scale, 0).is_none_or(|(whole, _)| i64::try_from(whole).is_err()),
            beyond_double: text.parse().is_ok_and(|v| !is_kept(v)),
            whole_digits: (digits.unsigned_abs().checked_ilog10().unwrap_or(0) as usize + 1)
                .saturating_sub(scale.into()),
            fraction_digits: scale.into(),
        })
    }

    fn best_type(self) -> Type {
        // Later loads into the table may bring larger numbers, so it gets all the digits that there are.
        let exact = Type::Numeric { precision: NUMERIC_DIGITS_MAX, scale: self.fraction_digits as u8 };
        match self {
            Self { fraction: false, beyond_bigint: false, .. } => Type::BigInt,
            Self { fraction: true, beyond_double: false, .. } => Type::Double,
            Self { float: false, .. } if self.whole_digits + self.fraction_digits <= NUMERIC_DIGITS_MAX.into() => exact,
            _ => Type::Text,
        }
    }
}

/// A number's digits, without the zeros at either end.
fn significant(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    mantissa.replace(['.', '-'], "").trim_matches('0').into()
}

/// The position of the row with the first ambiguous value, and that value.
pub type Doubt = Option<(usize, Box<str>)>;

/// What has been seen of one column's values.
#[derive(Clone, Default)]
pub struct Evidence {
    /// The column already has a type, so the survey goes on even after values that look like text.
    pub is_typed: bool,
    /// The date convention that the user gave with `--dates`.
    pub given: Convention,
    /// The union of the kinds of value seen.
    seen: u16,
    /// How many values were text, and how many were of another kind.
    counts: [u64; 2],
    first_text: Doubt,
    needs: Needs,
    /// The needs of ambiguous numbers such as 1,234, when read with each of [`MARKS`].
    doubtful_needs: [Needs; 2],
    /// How many values only one of [`MARKS`] can read, counted by mark; and likewise for [`ORDERS`].
    pub marks: [u64; 2],
    pub orders: [u64; 2],
    pub number_doubt: Doubt,
    /// Whether some ambiguous number does not end in 000.
    pub has_doubtful_fraction: bool,
    pub order_doubt: Doubt,
    pub century_doubt: Doubt,
}

fn note(doubt: &mut Doubt, text: &str, position: usize) {
    doubt.get_or_insert_with(|| (position, text.into()));
}

fn time_kind(iso: &str) -> Option<u16> {
    parse(iso, Type::TimestampTz, Rounding::Refuse).ok()?;
    Some(if has_offset(iso) { ZONED } else { [DATE, TIMESTAMP][usize::from(iso.contains(':'))] })
}

impl Evidence {
    /// Evidence that already says "text", for a column whose values need no survey.
    pub fn of_text() -> Self {
        Self { seen: TEXT, counts: [STRAYS_MAX + 1, 0], ..Self::default() }
    }

    /// Whether `text` looks like a number, date, UUID or boolean, rather than a column's name.
    pub fn is_value(text: &str) -> bool {
        let mut evidence = Self::default();
        evidence.add(text, 0);
        evidence.seen & (NUMBER | DATE | TIMESTAMP | ZONED | UUID | BOOLEAN) != 0
    }

    #[inline]
    pub fn add(&mut self, text: &str, position: usize) {
        if (self.counts[0] <= STRAYS_MAX || self.is_typed) && !text.is_empty() {
            let kind = self.classify(text.trim(), position);
            self.seen |= kind;
            self.counts[usize::from(kind != TEXT)] += u64::from(kind != 0);
            if kind == TEXT {
                note(&mut self.first_text, text, position);
            }
        }
    }

    /// The first text value, if only a few such values keep the column from having another type.
    pub fn stray(&self) -> Doubt {
        let is_rare = self.counts[0] <= STRAYS_MAX && self.counts[1] > self.counts[0];
        if is_rare { self.first_text.clone() } else { None }
    }

    /// Adds a JSON string. It does not count as a number or boolean just for looking like one.
    pub fn add_string(&mut self, text: &str, position: usize) {
        if self.is_typed || ["NaN", "Infinity", "-Infinity"].contains(&text) {
            return self.add(text, position);
        }
        if self.seen & TEXT != 0 {
            return;
        }
        self.seen |= Some(self.classify(text, position))
            .filter(|kind| kind & (DATE | TIMESTAMP | ZONED | UUID) != 0)
            .unwrap_or(TEXT);
    }

    /// Adds a JSON value that is neither a string nor null.
    pub fn add_json(&mut self, json: &str) {
        self.seen |= match json.as_bytes().first() {
            Some(b'{' | b'[') => NESTED,
            Some(b't' | b'f') => BOOLEAN,
            _ => Needs::of(json).map(|needs| self.needs.merge(needs)).map_or(TEXT, |()| NUMBER),
        };
    }

    /// Adds the evidence of `later`, whose rows come after these.
    pub fn merge(&mut self, later: Self) {
        self.seen |= later.seen;
        self.needs.merge(later.needs);
        self.has_doubtful_fraction |= later.has_doubtful_fraction;
        for way in 0..2 {
            self.doubtful_needs[way].merge(later.doubtful_needs[way]);
            self.counts[way] += later.counts[way];
            self.marks[way] += later.marks[way];
            self.orders[way] += later.orders[way];
        }
        self.first_text = self.first_text.take().or(later.first_text);
        self.number_doubt = self.number_doubt.take().or(later.number_doubt);
        self.order_doubt = self.order_doubt.take().or(later.order_doubt);
        self.century_doubt = self.century_doubt.take().or(later.century_doubt);
    }

    /// Returns the value's kind, or 0 for a NULL, and records what it shows about marks and date orders.
    #[inline]
    fn classify(&mut self, text: &str, position: usize) -> u16 {
        let number = if numbers::may_be_code(text) { TEXT } else { NUMBER };
        if numbers::doubtful(text).is_some() {
            let readings = MARKS.map(|mark| numbers::plain(text, mark).and_then(|digits| Needs::of(&digits)));
            self.doubtful_needs
                .iter_mut()
                .zip(readings)
                .for_each(|(needs, more)| needs.merge(more.unwrap_or_default()));
            self.has_doubtful_fraction |= !text.contains("000");
            note(&mut self.number_doubt, text, position);
            return number;
        }
        if let Some(needs) = Needs::of(text) {
            self.needs.merge(needs);
            self.marks[0] += u64::from(needs.fraction && text.contains('.'));
            return number;
        }
        match text.len() {
            10.. if text.as_bytes()[4] == b'-'
                && let Some(kind) = time_kind(text) =>
            {
                kind
            }
            36 if parse(text, Type::Uuid, Rounding::Refuse).is_ok() => UUID,
            _ if spelling::is_null(text) => 0,
            _ if let Some((truth, is_certain)) = spelling::boolean(text) => {
                if is_certain {
                    BOOLEAN
                } else {
                    [NO, YES][usize::from(truth)]
                }
            }
            _ => self
                .respelled_number(text)
                .map(|()| number)
                .or_else(|| self.respelled_date(text, position))
                .unwrap_or(TEXT),
        }
    }

    fn respelled_number(&mut self, text: &str) -> Option<()> {
        let readings = MARKS.map(|mark| numbers::plain(text, mark));
        self.needs.merge(Needs::of(readings.iter().flatten().next()?)?);
        if let [Some(_), None] | [None, Some(_)] = readings {
            self.marks[usize::from(readings[1].is_some())] += 1;
        }
        Some(())
    }

    fn respelled_date(&mut self, text: &str, position: usize) -> Option<u16> {
        let read = |convention| dates::iso(text, convention).and_then(|iso| Some((time_kind(&iso)?, iso)));
        let known = read(self.given);
        if known.is_some() || self.given.order.is_some() {
            return known.map(|(kind, _)| kind);
        }
        let both = |has_short_years| ORDERS.map(|order| read(Convention { order: Some(order), has_short_years }));
        match both(false) {
            [Some((kind, first)), Some((_, second))] => {
                if first != second {
                    note(&mut self.order_doubt, text, position);
                }
                Some(kind)
            }
            [Some((kind, _)), None] => Some(kind).inspect(|_| self.orders[0] += 1),
            [None, Some((kind, _))] => Some(kind).inspect(|_| self.orders[1] += 1),
            // Text such as 1.2.10 is more likely a version number than a date.
            _ if text.len() < 8 && text.contains('.') && !self.is_typed => None,
            _ => both(true)
                .into_iter()
                .flatten()
                .next()
                .map(|(kind, _)| kind)
                .inspect(|_| note(&mut self.century_doubt, text, position)),
        }
    }

    /// Whether the column's numbers, or its dates, are written in two ways that exclude each other.
    fn is_mixed(&self) -> bool {
        [self.marks, self.orders].iter().any(|votes| !votes.contains(&0))
    }

    /// Reads the ambiguous numbers with `mark`, and keeps only what can be merged with other files' evidence.
    pub fn settled(mut self, mark: Mark) -> Self {
        self.needs.merge(self.doubtful_needs[mark as usize]);
        Self { seen: self.seen | if self.is_mixed() { TEXT } else { 0 }, needs: self.needs, ..Self::default() }
    }

    pub fn best_type(&self) -> Type {
        let only = |kinds: u16| self.seen != 0 && self.seen & !kinds == 0;
        match self.seen {
            seen if seen & NESTED != 0 => Type::Jsonb,
            _ if self.is_mixed() => Type::Text,
            NUMBER => self.needs.best_type(),
            DATE => Type::Date,
            ZONED => Type::TimestampTz,
            UUID => Type::Uuid,
            YES | NO => Type::Text,
            _ if only(BOOLEAN | YES | NO) => Type::Boolean,
            _ if only(DATE | TIMESTAMP) => Type::Timestamp,
            _ => Type::Text,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_type_fits_every_value_and_loses_nothing() {
        let cases: [(&[&str], &str); 23] = [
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
            (&["1", "NA", "null"], "bigint"),
            (&["Yes", "no"], "boolean"),
            (&["NO"], "text"),
            (&["1,5", "1 234"], "double precision"),
            (&["1,5", "2.5"], "text"),
            (&["192.168.100.200", "1.2.10"], "text"),
            (&["13/01/2024", "4 Mar 2024 1:05 PM"], "timestamp"),
        ];
        for (values, expected) in cases {
            let mut evidence = Evidence::default();
            values.iter().for_each(|value| evidence.add(value, 0));
            assert_eq!(evidence.best_type().to_string(), expected, "{values:?}");
        }
    }
}

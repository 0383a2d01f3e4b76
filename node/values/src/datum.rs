//! Values, and PostgreSQL's text for them.

use std::fmt::Write;
use std::sync::Arc;

use windrow_codec::Value;

use crate::time::print;
use crate::{Array, Field, Inet, Interval, Numeric, Zone};

/// One SQL value. A clone shares what is large.
#[derive(Clone, Debug, Default)]
pub enum Datum {
    #[default]
    Null,
    Bool(bool),
    /// Any integer type, or an `oid`.
    Int(i64),
    Real(f32),
    Double(f64),
    Numeric(Numeric),
    Text(Arc<str>),
    /// A CHAR(n) without its trailing spaces, and their number.
    Char(Arc<str>, u32),
    Bytes(Arc<[u8]>),
    /// Days since 1970. The least and the greatest stand for the infinities, here and in timestamps.
    Date(i32),
    /// Microseconds since midnight.
    Time(i64),
    /// Microseconds since 1970.
    Timestamp(i64),
    TimestampTz(i64),
    Interval(Interval),
    Uuid([u8; 16]),
    /// Valid JSON, as it was written.
    Json(Arc<str>),
    /// JSON in its normal form.
    Jsonb(Arc<str>),
    Inet(Inet),
    /// An enum's label with its position, or an object's name with its OID.
    Named(Arc<Named>),
    Array(Arc<Array>),
    Record(Arc<Record>),
    /// The word DEFAULT in a row of an INSERT. No expression ever sees it.
    Default,
}

#[derive(Debug)]
pub struct Named {
    pub number: i64,
    pub name: String,
}

#[derive(Debug)]
pub struct Record {
    pub fields: Arc<[Field]>,
    pub values: Vec<Datum>,
}

/// The accessors give a zero or an empty value for another kind of datum. The binder has checked the types.
impl Datum {
    pub fn named(number: i64, name: impl Into<String>) -> Self {
        Self::Named(Named { number, name: name.into() }.into())
    }

    /// A CHAR whose text, with any trailing spaces, is `padded`.
    pub fn char(padded: &str) -> Self {
        let text = padded.trim_end_matches(' ');
        Self::Char(text.into(), (padded.len() - text.len()) as u32)
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    #[inline]
    pub fn is_true(&self) -> bool {
        matches!(self, Self::Bool(true))
    }

    /// An integer, or the number that a date, a time or a named value is kept as.
    #[inline]
    pub fn int(&self) -> i64 {
        match self {
            Self::Int(number) | Self::Time(number) | Self::Timestamp(number) | Self::TimestampTz(number) => *number,
            Self::Date(days) => (*days).into(),
            Self::Named(named) => named.number,
            _ => 0,
        }
    }

    #[inline]
    pub fn float(&self) -> f64 {
        match self {
            Self::Double(number) => *number,
            Self::Real(number) => (*number).into(),
            Self::Numeric(number) => number.to_f64(),
            other => other.int() as f64,
        }
    }

    #[inline]
    pub fn numeric(&self) -> Numeric {
        if let Self::Numeric(number) = self { number.clone() } else { self.int().into() }
    }

    /// The text of a string or of JSON. That of a CHAR lacks its trailing spaces.
    #[inline]
    pub fn str(&self) -> &str {
        match self {
            Self::Text(text) | Self::Char(text, _) | Self::Json(text) | Self::Jsonb(text) => text,
            Self::Named(named) => &named.name,
            _ => "",
        }
    }

    pub fn bytes(&self) -> &[u8] {
        if let Self::Bytes(bytes) = self { bytes } else { self.str().as_bytes() }
    }

    pub fn interval(&self) -> Interval {
        if let Self::Interval(interval) = self { *interval } else { Interval::of_micros(self.int()) }
    }

    pub fn inet(&self) -> Inet {
        if let Self::Inet(inet) = self { *inet } else { Inet::default() }
    }

    pub fn array(&self) -> &Array {
        static EMPTY: Array = Array::EMPTY;
        if let Self::Array(array) = self { array } else { &EMPTY }
    }

    /// The values of a row.
    pub fn fields(&self) -> &[Self] {
        if let Self::Record(record) = self { &record.values } else { &[] }
    }

    pub fn has_null_field(&self) -> bool {
        self.fields().iter().any(Self::is_null)
    }

    /// PostgreSQL's text for the value, with instants in `zone`. That of a NULL is empty.
    pub fn to_text(&self, zone: Zone) -> String {
        let mut text = String::new();
        self.write_text(zone, &mut text);
        text
    }

    pub fn write_text(&self, zone: Zone, out: &mut String) {
        let written = match self {
            Self::Null | Self::Default => Ok(()),
            Self::Bool(truth) => out.write_char(if *truth { 't' } else { 'f' }),
            Self::Int(number) => write!(out, "{number}"),
            Self::Real(number) => write!(out, "{}", Value::Real(*number)),
            Self::Double(number) => write!(out, "{}", Value::Double(*number)),
            Self::Numeric(number) => write!(out, "{number}"),
            Self::Text(_) | Self::Json(_) | Self::Jsonb(_) | Self::Named(_) => out.write_str(self.str()),
            Self::Char(text, spaces) => {
                out.push_str(text);
                (0..*spaces).try_for_each(|_| out.write_char(' '))
            }
            Self::Bytes(bytes) => write!(out, "{}", Value::Bytes(bytes[..].into())),
            Self::Date(days) => print::date(*days, out),
            Self::Time(micros) => print::clock(micros.unsigned_abs(), out),
            Self::Timestamp(micros) => print::timestamp(*micros, None, false, out),
            Self::TimestampTz(micros) => print::timestamp(*micros, Some(zone), false, out),
            Self::Interval(interval) => write!(out, "{interval}"),
            Self::Uuid(bytes) => write!(out, "{}", Value::Uuid(*bytes)),
            Self::Inet(inet) => write!(out, "{inet}"),
            Self::Array(array) => return array.write_text(zone, out),
            Self::Record(record) => return record.write_text(zone, out),
        };
        written.expect("a string takes any text");
    }

    /// About how much memory the value holds, beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        let all = |items: &[Self]| items.iter().map(|item| size_of::<Self>() + item.heap_bytes()).sum();
        match self {
            Self::Array(array) => all(&array.items),
            Self::Record(record) => all(&record.values),
            other => other.bytes().len(),
        }
    }
}

impl Record {
    fn write_text(&self, zone: Zone, out: &mut String) {
        out.push('(');
        for (place, value) in self.values.iter().enumerate() {
            out.push_str(if place == 0 { "" } else { "," });
            let text = value.to_text(zone);
            let is_special = |c: char| c.is_ascii_whitespace() || "(),\"\\".contains(c);
            if text.is_empty() && !value.is_null() || text.contains(is_special) {
                out.extend(["\"", &text.replace('\\', "\\\\").replace('"', "\"\""), "\""]);
            } else {
                out.push_str(&text);
            }
        }
        out.push(')');
    }
}

macro_rules! datum_from {
    ($($from:ty => $variant:ident),*) => {$(
        impl From<$from> for Datum {
            #[inline]
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

datum_from!(bool => Bool, i32 => Int, u32 => Int, i64 => Int, f64 => Double, &str => Text, String => Text);
datum_from!(Numeric => Numeric, Interval => Interval, Inet => Inet, Array => Array, Vec<u8> => Bytes, &[u8] => Bytes);

impl From<usize> for Datum {
    fn from(count: usize) -> Self {
        Self::Int(count as i64)
    }
}

impl<T: Into<Datum>> From<Option<T>> for Datum {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// Collects an array of one dimension.
impl<T: Into<Datum>> FromIterator<T> for Datum {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Array::list(items.into_iter().map(Into::into).collect()).into()
    }
}

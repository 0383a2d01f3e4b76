//! The order of values of one type, and keys: bytes that sort as the values do, and are equal when SQL says so.

use std::cmp::Ordering;

use windrow_codec::key;
use windrow_codec::row::Cell;

use crate::{Datum, json};

impl Datum {
    /// Compares two values of one type. NULL is greatest, and NaN is greater than any number.
    #[inline]
    pub fn compare(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::Text(a), Self::Text(b)) => a.cmp(b),
            _ => self.compare_slowly(other),
        }
    }

    fn compare_slowly(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Null, _) | (_, Self::Null) => self.is_null().cmp(&other.is_null()),
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Real(_) | Self::Double(_), _) => {
                let a = self.float();
                let b = other.float();
                a.partial_cmp(&b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan()))
            }
            (Self::Numeric(a), Self::Numeric(b)) => a.compare(b),
            (Self::Text(_) | Self::Char(..) | Self::Bytes(_), _) => self.bytes().cmp(other.bytes()),
            (Self::Date(_) | Self::Time(_) | Self::Timestamp(_) | Self::TimestampTz(_) | Self::Named(_), _) => {
                self.int().cmp(&other.int())
            }
            (Self::Interval(a), Self::Interval(b)) => a.span().cmp(&b.span()),
            (Self::Uuid(a), Self::Uuid(b)) => a.cmp(b),
            (Self::Record(a), Self::Record(b)) => {
                let mut orders = a.values.iter().zip(&b.values).map(|(a, b)| a.compare(b));
                orders.find(|order| order.is_ne()).unwrap_or(a.values.len().cmp(&b.values.len()))
            }
            _ => self.key().cmp(&other.key()),
        }
    }

    pub fn key(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.push_key(&mut bytes);
        bytes
    }

    /// Appends the value's key. No key is a prefix of another, and only a NULL's begins with 0xFF.
    pub fn push_key(&self, out: &mut Vec<u8>) {
        let cell = match self {
            Self::Null | Self::Default => Cell::Null,
            Self::Bool(truth) => Cell::Boolean(*truth),
            Self::Int(_) | Self::Date(_) | Self::Time(_) | Self::Named(_) => Cell::Int(self.int()),
            Self::Timestamp(micros) | Self::TimestampTz(micros) => Cell::Int(*micros),
            Self::Real(_) | Self::Double(_) => Cell::Double(self.float()),
            Self::Text(_) | Self::Char(..) | Self::Bytes(_) | Self::Json(_) => Cell::Bytes(self.bytes()),
            Self::Interval(interval) => Cell::integer(interval.span()),
            Self::Uuid(bytes) => Cell::Uuid(bytes),
            Self::Numeric(number) => return number.push_key(out),
            Self::Jsonb(text) => return json::push_key(text, out),
            Self::Inet(inet) => return inet.push_key(out),
            Self::Array(array) => {
                push_list(&array.items, out);
                out.push(array.dimensions.len() as u8);
                array.dimensions.iter().for_each(|it| key::push(Cell::Int(it.length as i64), out));
                return array.dimensions.iter().for_each(|it| key::push(Cell::Int(it.lower.into()), out));
            }
            Self::Record(record) => return push_list(&record.values, out),
        };
        key::push(cell, out);
    }

    /// Appends a key that sorts as an ORDER BY item does.
    pub fn push_sort_key(&self, is_descending: bool, nulls_first: bool, out: &mut Vec<u8>) {
        out.reserve(self.bytes().len() + 16);
        out.push(u8::from(self.is_null() != nulls_first));
        let start = out.len();
        self.push_key(out);
        if is_descending {
            out[start..].iter_mut().for_each(|byte| *byte = !*byte);
        }
    }
}

fn push_list(items: &[Datum], out: &mut Vec<u8>) {
    for item in items {
        out.push(1);
        item.push_key(out);
    }
    out.push(0);
}

#[cfg(test)]
mod tests {
    use crate::{Clock, Datum, Type};

    /// Each inner list holds equal values, and the lists rise.
    fn assert_rising(ty: Type, groups: &[&[&str]]) {
        let parse = |text| Datum::parse(text, &ty, Clock::default()).unwrap();
        let values: Vec<_> =
            groups.iter().enumerate().flat_map(|(rank, all)| all.iter().map(move |it| (rank, parse(it)))).collect();
        for (rank, value) in &values {
            for (other_rank, other) in &values {
                assert_eq!(value.compare(other), rank.cmp(other_rank), "{value:?} and {other:?}");
                assert_eq!(value.key().cmp(&other.key()), rank.cmp(other_rank), "keys of {value:?} and {other:?}");
            }
        }
    }

    #[test]
    fn keys_sort_as_values_do() {
        let numbers: &[&[&str]] = &[
            &["-Infinity"],
            &["-1e50"],
            &["-10.5"],
            &["-10", "-10.00"],
            &["-0.01"],
            &["0", "0.0"],
            &["1e-60"],
            &["1", "1.000"],
            &["1.01"],
            &["10"],
            &["1e50"],
            &["Infinity"],
            &["NaN"],
        ];
        assert_rising(Type::NUMERIC, numbers);
        assert_rising(Type::INTERVAL, &[&["-1 day"], &["23 hours"], &["1 day", "24 hours"], &["1 mon", "30 days"]]);
        assert_rising(Type::Int4.array(), &[&["{}"], &["{1}"], &["{1,2}"], &["{{1},{2}}"], &["{1,NULL}"], &["{2}"]]);
        let documents: &[&[&str]] = &[
            &["[]"],
            &["null"],
            &["\"a\""],
            &["9"],
            &["10", "10.0"],
            &["false"],
            &["[5]"],
            &["[1,2]"],
            &["{}"],
            &["{\"b\":1}"],
            &["{\"a\":1,\"b\":1}"],
        ];
        assert_rising(Type::Jsonb, documents);
        assert_rising(Type::Inet, &[&["10.0.0.9/8"], &["10.0.0.1"], &["10.0.0.2"], &["11.0.0.0/8"], &["::1"]]);
    }
}

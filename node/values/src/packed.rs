//! Any datum as bytes that need no type to be read back. They travel within a query, and are never stored.
//!
//! A packed datum is a tag and its data. Two datums are identical if and only if they pack alike.

use bytes::{Buf, BufMut};
use num_bigint::BigInt;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::array::Dimension;
use crate::{Array, Datum, Field, Inet, Interval, Numeric, Record, Type};

fn put_bytes(tag: u8, bytes: &[u8], out: &mut Vec<u8>) {
    out.put_u8(tag);
    out.put_u32_le(bytes.len() as u32);
    out.put_slice(bytes);
}

fn put_number(tag: u8, number: i64, out: &mut Vec<u8>) {
    out.put_u8(tag);
    out.put_i64_le(number);
}

pub fn pack(datum: &Datum, out: &mut Vec<u8>) {
    match datum {
        Datum::Null | Datum::Default => out.put_u8(0),
        Datum::Bool(truth) => out.put_slice(&[1, u8::from(*truth)]),
        Datum::Int(number) => put_number(2, *number, out),
        Datum::Real(number) => put_number(3, number.to_bits().into(), out),
        Datum::Double(number) => put_number(4, number.to_bits() as i64, out),
        // This form fits the twelve bytes that Arrow keeps inside a view.
        Datum::Numeric(Numeric::Small(digits, scale)) if i64::try_from(*digits).is_ok() => {
            put_number(5, *digits as i64, out);
            out.put_u16_le(*scale);
        }
        Datum::Numeric(number) if number.is_finite() => {
            put_bytes(6, &number.digits().to_signed_bytes_le(), out);
            out.put_u32_le(number.scale());
        }
        Datum::Numeric(number) => put_number(7, number.sign(), out),
        Datum::Text(text) => put_bytes(8, text.as_bytes(), out),
        Datum::Char(text, spaces) => {
            put_bytes(9, text.as_bytes(), out);
            out.put_u32_le(*spaces);
        }
        Datum::Bytes(bytes) => put_bytes(10, bytes, out),
        Datum::Date(days) => put_number(11, (*days).into(), out),
        Datum::Time(micros) => put_number(12, *micros, out),
        Datum::Timestamp(micros) => put_number(13, *micros, out),
        Datum::TimestampTz(micros) => put_number(14, *micros, out),
        Datum::Interval(Interval { months, days, micros }) => {
            put_number(15, *micros, out);
            out.put_i32_le(*days);
            out.put_i32_le(*months);
        }
        Datum::Uuid(bytes) => put_bytes(16, bytes, out),
        Datum::Json(text) => put_bytes(17, text.as_bytes(), out),
        Datum::Jsonb(text) => put_bytes(18, text.as_bytes(), out),
        Datum::Inet(Inet { address, prefix, is_v6, is_cidr }) => {
            put_bytes(19, address, out);
            out.put_slice(&[*prefix, u8::from(*is_v6), u8::from(*is_cidr)]);
        }
        Datum::Named(named) => {
            put_bytes(20, named.name.as_bytes(), out);
            out.put_i64_le(named.number);
        }
        Datum::Array(array) => {
            out.put_slice(&[21, u8::from(array.is_vector), array.dimensions.len() as u8]);
            for dimension in &array.dimensions {
                out.put_i32_le(dimension.lower);
                out.put_u32_le(dimension.length as u32);
            }
            array.items.iter().for_each(|item| pack(item, out));
        }
        Datum::Record(record) => {
            put_number(22, record.values.len() as i64, out);
            for (field, value) in record.fields.iter().zip(&record.values) {
                put_bytes(8, field.name.as_bytes(), out);
                pack(value, out);
            }
        }
    }
}

fn take_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = input.try_get_u32_le().ok()?;
    input.split_off(..length as usize)
}

fn take_text<'a>(input: &mut &'a [u8]) -> Option<&'a str> {
    std::str::from_utf8(take_bytes(input)?).ok()
}

/// Takes one datum off the front of `input`. A record's fields get their names back, but not their types.
pub fn unpack(input: &mut &[u8]) -> Option<Datum> {
    let number = |input: &mut &[u8]| input.try_get_i64_le().ok();
    Some(match input.try_get_u8().ok()? {
        0 => Datum::Null,
        1 => Datum::Bool(input.try_get_u8().ok()? == 1),
        2 => Datum::Int(number(input)?),
        3 => Datum::Real(f32::from_bits(number(input)? as u32)),
        4 => Datum::Double(f64::from_bits(number(input)? as u64)),
        5 => Numeric::Small(number(input)?.into(), input.try_get_u16_le().ok()?).into(),
        6 => Numeric::new(BigInt::from_signed_bytes_le(take_bytes(input)?), input.try_get_u32_le().ok()?).ok()?.into(),
        7 => match number(input)? {
            0 => Numeric::NaN.into(),
            sign => Numeric::Infinity { is_negative: sign < 0 }.into(),
        },
        8 => take_text(input)?.into(),
        9 => Datum::Char(take_text(input)?.into(), input.try_get_u32_le().ok()?),
        10 => take_bytes(input)?.into(),
        11 => Datum::Date(number(input)? as i32),
        12 => Datum::Time(number(input)?),
        13 => Datum::Timestamp(number(input)?),
        14 => Datum::TimestampTz(number(input)?),
        15 => {
            let micros = number(input)?;
            Interval { micros, days: input.try_get_i32_le().ok()?, months: input.try_get_i32_le().ok()? }.into()
        }
        16 => Datum::Uuid(take_bytes(input)?.try_into().ok()?),
        17 => Datum::Json(take_text(input)?.into()),
        18 => Datum::Jsonb(take_text(input)?.into()),
        19 => {
            let address = take_bytes(input)?.try_into().ok()?;
            let flags = input.split_off(..3)?;
            Inet { address, prefix: flags[0], is_v6: flags[1] == 1, is_cidr: flags[2] == 1 }.into()
        }
        20 => {
            let name = take_text(input)?;
            Datum::named(number(input)?, name)
        }
        21 => {
            let header = input.split_off(..2)?;
            let dimension = |_| {
                Some(Dimension { lower: input.try_get_i32_le().ok()?, length: input.try_get_u32_le().ok()? as usize })
            };
            let dimensions = (0..header[1]).map(dimension).collect::<Option<Vec<_>>>()?;
            let count = dimensions.iter().map(|it| it.length).reduce(usize::saturating_mul).unwrap_or(0);
            let items = (0..count).map(|_| unpack(input)).collect::<Option<_>>()?;
            Array { dimensions, items, is_vector: header[0] == 1 }.into()
        }
        22 => {
            let count = number(input)?;
            let member = |_| Some((Field { name: unpack(input)?.str().into(), ty: Type::Unknown }, unpack(input)?));
            let (fields, values): (Vec<_>, _) = (0..count).map(member).collect::<Option<_>>()?;
            Datum::Record(Record { fields: fields.into(), values }.into())
        }
        _ => return None,
    })
}

impl Datum {
    pub fn packed(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        pack(self, &mut bytes);
        bytes
    }
}

/// Whether the two are identical, which `1.0` and `1.00` are not. SQL's equality is [`Datum::compare`].
impl PartialEq for Datum {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a == b,
            (Self::Text(a), Self::Text(b)) => a == b,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other) && self.packed() == other.packed(),
        }
    }
}

impl Eq for Datum {}

impl std::hash::Hash for Datum {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.packed().hash(state);
    }
}

impl Serialize for Datum {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.packed().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Datum {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        unpack(&mut &Vec::<u8>::deserialize(deserializer)?[..]).ok_or_else(|| de::Error::custom("not a packed value"))
    }
}

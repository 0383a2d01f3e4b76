//! Values in the binary format of PostgreSQL's protocol.
//!
//! The `postgres-protocol` crate has no NUMERIC or INTERVAL, and each of the other types is a line here.

use bytes::{Buf, BufMut};
use windrow_codec::{Error, Result, SqlState, text};

use crate::array::{self, DIMENSIONS_MAX, Dimension};
use crate::time::{self, DAY, DAYS_TO_2000};
use crate::{Array, Clock, Datum, Inet, Interval, Numeric, Type, unsupported};

const NEGATIVE: u16 = 0x4000;
const NAN: u16 = 0xC000;
const INFINITY: u16 = 0xD000;
const MINUS_INFINITY: u16 = 0xF000;

fn malformed(ty: &Type) -> Error {
    SqlState::INVALID_BINARY.error(format_args!("incorrect binary data for type {}", ty.bare()))
}

/// Checks that `bytes` are UTF-8 without a zero byte, which PostgreSQL's clients would take for the end.
pub fn text_of(bytes: &[u8]) -> Result<&str> {
    if bytes.contains(&0) {
        return Err(SqlState::INVALID_ENCODING.error("text may not hold a zero byte"));
    }
    text::utf8(bytes)
}

/// Decodes a value of type `ty`. That of a `reg` type is its OID.
pub fn decode(bytes: &[u8], ty: &Type) -> Result<Datum> {
    fn fixed<const N: usize>(bytes: &[u8], ty: &Type) -> Result<[u8; N]> {
        bytes.try_into().map_err(|_| malformed(ty))
    }
    let timestamp = || match i64::from_be_bytes(fixed(bytes, ty)?) {
        micros if time::is_infinite(micros) => Ok(micros),
        micros => time::timestamp_at(DAYS_TO_2000, micros),
    };
    let value = match ty {
        Type::Bool => Datum::Bool(fixed::<1>(bytes, ty)? != [0]),
        Type::Int2 => Datum::Int(i16::from_be_bytes(fixed(bytes, ty)?).into()),
        Type::Int4 => i32::from_be_bytes(fixed(bytes, ty)?).into(),
        Type::Int8 => i64::from_be_bytes(fixed(bytes, ty)?).into(),
        Type::Oid | Type::Reg(_) => u32::from_be_bytes(fixed(bytes, ty)?).into(),
        Type::Float4 => Datum::Real(f32::from_be_bytes(fixed(bytes, ty)?)),
        Type::Float8 => f64::from_be_bytes(fixed(bytes, ty)?).into(),
        Type::Numeric(_) => Numeric::parse(&numeric_text(bytes).ok_or_else(|| malformed(ty))?)?.into(),
        Type::Bytea => bytes.into(),
        Type::Byte if bytes == [0] => "".into(),
        Type::Date => match i32::from_be_bytes(fixed(bytes, ty)?) {
            days if time::is_infinite_date(days) => Datum::Date(days),
            days => Datum::Date(time::checked_date(i64::from(days) + DAYS_TO_2000)?),
        },
        Type::Time(_) => match i64::from_be_bytes(fixed(bytes, ty)?) {
            micros @ 0..=DAY => Datum::Time(micros),
            _ => return Err(time::overflow("time")),
        },
        Type::Timestamp(_) => Datum::Timestamp(timestamp()?),
        Type::TimestampTz(_) => Datum::TimestampTz(timestamp()?),
        Type::Interval(_) => {
            let mut parts = &fixed::<16>(bytes, ty)?[..];
            Interval { micros: parts.get_i64(), days: parts.get_i32(), months: parts.get_i32() }.into()
        }
        Type::Uuid => Datum::Uuid(fixed(bytes, ty)?),
        Type::Inet | Type::Cidr => {
            let [family @ (2 | 3), prefix, _, length, address @ ..] = bytes else { return Err(malformed(ty)) };
            let mut inet = Inet { prefix: *prefix, is_v6: *family == 3, ..Inet::default() };
            if address.len() != usize::from(*length) || address.len() != usize::from(inet.width() / 8) {
                return Err(malformed(ty));
            }
            inet.address[..address.len()].copy_from_slice(address);
            Inet::parse(&format!("{}/{prefix}", inet.host()), *ty == Type::Cidr).map_err(|_| malformed(ty))?.into()
        }
        Type::Jsonb => crate::json::normalize(text_of(bytes.strip_prefix(&[1]).ok_or_else(|| malformed(ty))?)?)?,
        Type::Array(element) => return decode_array(bytes, ty, element),
        Type::Int2Vector | Type::OidVector | Type::Bit | Type::Record(_) => {
            return Err(unsupported(format_args!("a binary value of type {ty}")));
        }
        _ => return Datum::parse(text_of(bytes)?, ty, Clock::default()),
    };
    value.fit(ty, false)
}

fn decode_array(mut bytes: &[u8], ty: &Type, element: &Type) -> Result<Datum> {
    let number = |bytes: &mut &[u8]| bytes.try_get_i32().map_err(|_| malformed(ty));
    let count = usize::try_from(number(&mut bytes)?).ok().filter(|count| *count <= DIMENSIONS_MAX);
    let _has_nulls = number(&mut bytes)?;
    if number(&mut bytes)? as u32 != element.oid() {
        return Err(SqlState::TYPE_MISMATCH.error(format_args!("a binary array's elements are not of type {element}")));
    }
    let dimension = |_| Ok(Dimension { length: number(&mut bytes)? as u32 as usize, lower: number(&mut bytes)? });
    let dimensions = (0..count.ok_or_else(|| malformed(ty))?).map(dimension).collect::<Result<Vec<_>>>()?;
    let total = dimensions.iter().map(|it| it.length).reduce(usize::saturating_mul).unwrap_or(0);
    array::check_size(total)?;
    let item = |_| match usize::try_from(number(&mut bytes)?) {
        Ok(length) => decode(bytes.split_off(..length).ok_or_else(|| malformed(ty))?, element),
        Err(_) => Ok(Datum::Null),
    };
    let items = (0..total).map(item).collect::<Result<_>>()?;
    if bytes.is_empty() { Ok(Array::new(dimensions, items)?.into()) } else { Err(malformed(ty)) }
}

/// Converts a binary NUMERIC to text. It is 16-bit words: the count of base-10,000 digits, the weight of the first,
/// the sign, the scale, and then the digits.
fn numeric_text(mut bytes: &[u8]) -> Option<String> {
    let mut next = || bytes.try_get_u16().ok();
    let count = next()?;
    let weight = i32::from(next()? as i16);
    let sign = next()?;
    let scale = usize::from(next()?);
    let groups = (0..count).map(|_| next().filter(|group| *group < 10_000)).collect::<Option<Vec<_>>>()?;
    let sign = match sign {
        _ if !bytes.is_empty() => return None,
        0 => "",
        NEGATIVE => "-",
        NAN => return Some("NaN".into()),
        INFINITY => return Some("inf".into()),
        MINUS_INFINITY => return Some("-inf".into()),
        _ => return None,
    };
    let group = |place: i32| usize::try_from(weight - place).ok().and_then(|at| groups.get(at)).copied().unwrap_or(0);
    let whole: String = (0..=weight.max(0)).rev().map(|place| format!("{:04}", group(place))).collect();
    let fraction: String = (1..=scale.div_ceil(4) as i32).map(|place| format!("{:04}", group(-place))).collect();
    Some(format!("{sign}{whole}.{}", &fraction[..scale]))
}

fn put_numeric(number: &Numeric, out: &mut Vec<u8>) {
    let scale = number.scale() as usize;
    let sign = match number {
        Numeric::NaN => NAN,
        Numeric::Infinity { is_negative } => [INFINITY, MINUS_INFINITY][usize::from(*is_negative)],
        _ => [0, NEGATIVE][usize::from(number.sign() < 0)],
    };
    // The last group is filled up with zeros.
    let digits = number.magnitude_text() + &"000"[..scale.next_multiple_of(4) - scale];
    let group = |digits: &[u8]| digits.iter().fold(0, |so_far, digit| so_far * 10 + u16::from(digit - b'0'));
    let groups: Vec<_> = digits.trim_start_matches('0').as_bytes().rchunks(4).map(group).collect();
    let weight = if groups.is_empty() { 0 } else { groups.len() as i32 - scale.div_ceil(4) as i32 - 1 };
    let kept = &groups[groups.iter().take_while(|group| **group == 0).count()..];
    // PostgreSQL sends part of an infinity's flags as its scale.
    let scale = if matches!(number, Numeric::Infinity { .. }) { 32 } else { scale };
    [kept.len() as u16, weight as u16, sign, scale as u16]
        .iter()
        .chain(kept.iter().rev())
        .for_each(|it| out.put_u16(*it));
}

/// Appends a length, and then what `put` appends.
#[inline]
pub fn with_length(out: &mut Vec<u8>, put: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len() + 4;
    out.put_i32(0);
    put(out);
    let length = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
}

/// Appends a value of type `ty`, with its length.
pub fn put(value: &Datum, ty: &Type, out: &mut Vec<u8>) {
    if value.is_null() { out.put_i32(-1) } else { with_length(out, |out| put_data(value, ty, out)) }
}

fn put_data(value: &Datum, ty: &Type, out: &mut Vec<u8>) {
    match (value, ty) {
        (Datum::Bool(truth), _) => out.put_u8((*truth).into()),
        (Datum::Int(number), Type::Int2) => out.put_i16(*number as i16),
        (Datum::Int(number), Type::Int8) | (Datum::Time(number), _) => out.put_i64(*number),
        (Datum::Int(_), _) | (_, Type::Reg(_)) => out.put_i32(value.int() as i32),
        (Datum::Real(number), _) => out.put_f32(*number),
        (Datum::Double(number), _) => out.put_f64(*number),
        (Datum::Numeric(number), _) => put_numeric(number, out),
        (Datum::Date(days), _) if time::is_infinite_date(*days) => out.put_i32(*days),
        (Datum::Date(days), _) => out.put_i32(days - DAYS_TO_2000 as i32),
        (Datum::Timestamp(micros) | Datum::TimestampTz(micros), _) => {
            out.put_i64(if time::is_infinite(*micros) { *micros } else { micros - DAYS_TO_2000 * DAY });
        }
        (Datum::Interval(Interval { months, days, micros }), _) => {
            out.put_i64(*micros);
            out.put_i32(*days);
            out.put_i32(*months);
        }
        (Datum::Uuid(bytes), _) => out.put_slice(bytes),
        (Datum::Jsonb(text), _) => out.extend(std::iter::once(1).chain(text.bytes())),
        (Datum::Char(text, spaces), _) => out.extend(text.bytes().chain((0..*spaces).map(|_| b' '))),
        (Datum::Inet(inet), _) => {
            out.put_slice(&[2 + u8::from(inet.is_v6), inet.prefix, inet.is_cidr.into(), inet.width() / 8]);
            out.put_slice(&inet.address[..usize::from(inet.width() / 8)]);
        }
        (Datum::Text(bits), Type::Bit) => {
            out.put_u32(bits.len() as u32);
            let byte = |bits: &[u8]| bits.iter().zip((0..8).rev()).map(|(bit, place)| (bit & 1) << place).sum::<u8>();
            out.extend(bits.as_bytes().chunks(8).map(byte));
        }
        (Datum::Text(text), Type::Byte) => out.put_u8(text.bytes().next().unwrap_or(0)),
        (Datum::Array(array), _) => {
            let element = ty.element().unwrap_or(&Type::Text);
            let header = [array.dimensions.len() as u32, array.items.iter().any(Datum::is_null).into(), element.oid()];
            let bounds = array.dimensions.iter().flat_map(|it| [it.length as u32, it.lower as u32]);
            header.into_iter().chain(bounds).for_each(|word| out.put_u32(word));
            array.items.iter().for_each(|item| put(item, element, out));
        }
        (Datum::Record(record), Type::Record(fields)) => {
            out.put_u32(record.values.len() as u32);
            for (field, value) in fields.iter().zip(&record.values) {
                out.put_u32(field.ty.oid());
                put(value, &field.ty, out);
            }
        }
        (other, _) => out.put_slice(other.bytes()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::oids::BUILT_IN;
    use crate::{Zone, packed};

    #[test]
    fn values_survive_each_of_their_forms() {
        let samples = [
            ("numeric", "-12345678901234567890123456789012345678901234.50"),
            ("numeric", "0.00001"),
            ("numeric", "0.00"),
            ("numeric", "NaN"),
            ("interval", "-1 years +2 days 03:00:00.5"),
            ("time", "24:00:00"),
            ("date", "0044-03-15 BC"),
            ("timestamptz", "infinity"),
            ("inet", "10.1.2.3/8"),
            ("cidr", "2001:db8::/32"),
            ("json", "{ \"a\" :1.0}"),
            ("bpchar", "a  "),
            ("_int8", "[0:1][1:1]={{1},{NULL}}"),
            ("_timestamptz", "{\"2024-01-01 00:00:00+00\"}"),
        ];
        for (name, text) in samples {
            let ty = Type::named(name).unwrap();
            let value = Datum::parse(text, &ty, Clock::default()).unwrap();
            let mut bytes = Vec::new();
            put(&value, &ty, &mut bytes);
            assert_eq!(value.to_text(Zone::Utc), text);
            assert_eq!(decode(&bytes[4..], &ty).unwrap(), value);
            assert_eq!(packed::unpack(&mut &value.packed()[..]).unwrap().to_text(Zone::Utc), text);
            assert_eq!(Datum::from_stored(value.to_stored(&ty).unwrap(), &ty).unwrap(), value);
        }
    }

    #[test]
    fn garbled_values_are_errors_or_values_of_their_type() {
        let mut random = fastrand::Rng::with_seed(2);
        for ty in BUILT_IN.iter().flat_map(|known| [known.ty.clone(), known.ty.clone().array()]).cycle().take(50_000) {
            let bytes: Vec<_> = (0..random.usize(..28)).map(|_| [0, 0, 0, 1, 23, 255][random.usize(..6)]).collect();
            if let Ok(value) = decode(&bytes, &ty) {
                assert!(Datum::parse(&value.to_text(Zone::Utc), &ty, Clock::default()).is_ok(), "{ty}: {value:?}");
            }
        }
    }
}

//! Values in the protocol's binary format, and parameters in either format.
//!
//! The `postgres-protocol` crate has no NUMERIC or INTERVAL, and each of the other types is a line here.

use bytes::{Buf, BufMut};
use windrow_codec::text::{self, DAY_MICROS, parse_number};
use windrow_codec::{Error, Result, Rounding, SqlState, Type, Value};

use super::types;
use super::types::*;
use super::{Zone, array, unsupported};

/// Days from 1970, our epoch, to 2000, PostgreSQL's.
const EPOCH_DAYS: i32 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * DAY_MICROS;

fn malformed(oid: Oid) -> Error {
    SqlState::INVALID_BINARY.error(format_args!("incorrect binary data for type {}", types::spelled(oid, -1)))
}

/// Checks that `bytes` are UTF-8 without a zero byte, which PostgreSQL's clients would take for the end.
pub fn text_of(bytes: &[u8]) -> Result<&str> {
    if memchr::memchr(0, bytes).is_some() {
        return Err(SqlState::INVALID_ENCODING.error("text may not hold a zero byte"));
    }
    text::utf8(bytes)
}

/// Parses text that a client has sent for type `oid`. For a type that we lack it stays text, like an untyped literal.
pub fn from_text(text: &str, oid: Oid, zone: Zone) -> Result<Value<'_>> {
    match oid {
        NUMERIC => match parse_number(text.trim_ascii())? {
            Value::Double(_) => Err(unsupported("a NUMERIC that is not finite or has over 38 digits")),
            number => Ok(number),
        },
        OID => text::parse(text, Type::BigInt, Rounding::Round),
        _ => zone.cast(text.into(), types::plain_type(oid).unwrap_or(Type::Text), Rounding::Round),
    }
}

/// Decodes a value of type `oid` from the binary format. Arrays and intervals become text.
pub fn decode(bytes: &[u8], oid: Oid) -> Result<Value<'_>> {
    fn fixed<const N: usize>(bytes: &[u8], oid: Oid) -> Result<[u8; N]> {
        bytes.try_into().map_err(|_| malformed(oid))
    }
    let micros = || fixed(bytes, oid).map(|bytes| i64::from_be_bytes(bytes).saturating_add(EPOCH_MICROS));
    let value = match oid {
        BOOL => Value::Boolean(fixed::<1>(bytes, oid)? != [0]),
        INT2 => Value::Int(i16::from_be_bytes(fixed(bytes, oid)?).into()),
        INT4 => Value::Int(i32::from_be_bytes(fixed(bytes, oid)?).into()),
        INT8 => Value::Int(i64::from_be_bytes(fixed(bytes, oid)?)),
        OID | REGCLASS | REGTYPE => Value::Int(u32::from_be_bytes(fixed(bytes, oid)?).into()),
        FLOAT4 => Value::Real(f32::from_be_bytes(fixed(bytes, oid)?)),
        FLOAT8 => Value::Double(f64::from_be_bytes(fixed(bytes, oid)?)),
        NUMERIC => {
            return Ok(from_text(&numeric_text(bytes).ok_or_else(|| malformed(oid))?, oid, Zone::Utc)?.into_owned());
        }
        BYTEA => Value::Bytes(bytes.into()),
        DATE => Value::Date(i32::from_be_bytes(fixed(bytes, oid)?).saturating_add(EPOCH_DAYS)),
        TIMESTAMP => Value::Timestamp(micros()?),
        TIMESTAMPTZ => Value::TimestampTz(micros()?),
        UUID => Value::Uuid(fixed(bytes, oid)?),
        JSONB => text_of(bytes.strip_prefix(&[1]).ok_or_else(|| malformed(oid))?)?.into(),
        TEXT | VARCHAR | BPCHAR | NAME | CHAR | JSON | UNKNOWN => text_of(bytes)?.into(),
        INTERVAL => {
            let mut parts = &fixed::<16>(bytes, oid)?[..];
            let micros = parts.get_i64();
            let days = parts.get_i32();
            let months = parts.get_i32();
            format!("{months} months {days} days {micros} microseconds").into()
        }
        _ if types::element_of(oid).is_some() => array::text(elements(bytes, oid)?).into(),
        _ => return Err(unsupported(format_args!("a binary value of the type with OID {oid}"))),
    };
    // The cast checks ranges, and makes all NaNs the same.
    types::plain_type(oid).map_or(Ok(value.clone()), |ty| value.cast(ty, Rounding::Round))
}

fn elements(mut bytes: &[u8], oid: Oid) -> Result<Vec<Option<String>>> {
    let number = |bytes: &mut &[u8]| bytes.try_get_i32().map_err(|_| malformed(oid));
    let dimensions = number(&mut bytes)?;
    let _ = number(&mut bytes)?;
    let element = number(&mut bytes)? as Oid;
    let count = if dimensions == 0 { 0 } else { (number(&mut bytes)?, number(&mut bytes)?).0 };
    if dimensions > 1 || count as usize > array::ELEMENTS_MAX || types::element_of(element).is_some() {
        return Err(unsupported(format_args!("an array of arrays, or of over {} elements,", array::ELEMENTS_MAX)));
    }
    let mut next = || {
        let Ok(length) = usize::try_from(number(&mut bytes)?) else { return Ok(None) };
        Ok(Some(decode(bytes.split_off(..length).ok_or_else(|| malformed(oid))?, element)?.to_string()))
    };
    (0..count).map(|_| next()).collect()
}

/// Converts a binary NUMERIC to text. It is 16-bit words: the count of base-10,000 digits, the weight of the first,
/// the sign (0x4000 is negative), the display scale, and then the digits.
fn numeric_text(mut bytes: &[u8]) -> Option<String> {
    let mut next = || bytes.try_get_i16().ok();
    let count = next()?;
    let weight = i32::from(next()?);
    let sign = next()?;
    let shown = usize::try_from(next()?).ok()?;
    let groups = (0..count).map(|_| next().filter(|group| (0..10_000).contains(group))).collect::<Option<Vec<_>>>()?;
    if sign & !0x4000 != 0 || weight.abs() > 100 || shown > 400 {
        return Some("NaN".into());
    }
    let group = |place: i32| usize::try_from(weight - place).ok().and_then(|at| groups.get(at)).copied().unwrap_or(0);
    let digits = |places: &mut dyn Iterator<Item = i32>| places.map(|place| format!("{:04}", group(place))).collect();
    let whole: String = digits(&mut (0..=weight.max(0)).rev());
    let fraction: String = digits(&mut (1..=shown.div_ceil(4) as i32).map(|place| -place));
    let sign = if sign == 0 { "" } else { "-" };
    let point = if shown == 0 { "" } else { "." };
    bytes.is_empty().then(|| format!("{sign}{whole}{point}{}", &fraction[..shown]))
}

fn put_numeric(digits: i128, scale: u8, out: &mut Vec<u8>) {
    // The last group is filled up with zeros.
    let spare = u32::from(scale % 4);
    let mut rest = digits.unsigned_abs();
    let mut groups = Vec::with_capacity(11);
    if spare != 0 {
        groups.push((rest % 10u128.pow(spare) * 10u128.pow(4 - spare)) as i16);
        rest /= 10u128.pow(spare);
    }
    while rest != 0 {
        groups.push((rest % 10_000) as i16);
        rest /= 10_000;
    }
    let weight = if digits == 0 { 0 } else { groups.len() as i16 - i16::from(scale.div_ceil(4)) - 1 };
    let kept = &groups[groups.iter().take_while(|group| **group == 0).count()..];
    let header = [kept.len() as i16, weight, if digits < 0 { 0x4000 } else { 0 }, scale.into()];
    header.iter().chain(kept.iter().rev()).for_each(|word| out.put_i16(*word));
}

/// Months, days and microseconds, from the text that we print for an interval or a time of day.
fn interval_parts(text: &str) -> Option<(i32, i32, i64)> {
    let mut months = 0;
    let mut days = 0;
    let mut micros = 0;
    let mut words = text.split(' ');
    while let Some(word) = words.next() {
        if let [hours, minutes, seconds] = word.trim_start_matches(['+', '-']).split(':').collect::<Vec<_>>()[..] {
            let whole = (hours.parse::<i64>().ok()? * 60 + minutes.parse::<i64>().ok()?) * 60_000_000;
            micros = whole + (seconds.parse::<f64>().ok()? * 1e6).round() as i64;
            micros *= if word.starts_with('-') { -1 } else { 1 };
            continue;
        }
        match (word.parse::<i32>().ok()?, words.next()?.trim_end_matches('s')) {
            (years, "year") => months += 12 * years,
            (count, "mon") => months += count,
            (count, _) => days = count,
        }
    }
    Some((months, days, micros))
}

/// Appends a length, and then what `put` appends.
#[inline]
pub fn with_length(out: &mut Vec<u8>, put: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Result<()> {
    let start = out.len() + 4;
    out.put_i32(0);
    put(out)?;
    let length = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    Ok(())
}

/// Appends a value of type `oid` in binary, with its length. For a type that we lack, `value` holds its text.
#[inline]
pub fn put(value: &Value<'_>, oid: Oid, out: &mut Vec<u8>) -> Result<()> {
    if value.is_null() {
        out.put_i32(-1);
        return Ok(());
    }
    with_length(out, |out| {
        match (value, oid) {
            (Value::Boolean(v), _) => out.put_u8((*v).into()),
            (Value::Int(v), INT2) => out.put_i16(*v as i16),
            (Value::Int(v), INT8) => out.put_i64(*v),
            (Value::Int(v), NUMERIC) => put_numeric((*v).into(), 0, out),
            (Value::Int(v), _) => out.put_i32(*v as i32),
            (Value::Real(v), _) => out.put_f32(*v),
            (Value::Double(v), _) => out.put_f64(*v),
            (Value::Numeric(v, scale), _) => put_numeric(*v, *scale, out),
            (Value::Bytes(v), _) => out.put_slice(v),
            (Value::Date(v), _) => out.put_i32(v.saturating_sub(EPOCH_DAYS)),
            (Value::Timestamp(v) | Value::TimestampTz(v), _) => out.put_i64(v.saturating_sub(EPOCH_MICROS)),
            (Value::Uuid(v), _) => out.put_slice(v),
            (Value::Json(v), _) => out.extend(std::iter::once(1).chain(v.bytes())),
            (Value::Text(v), TEXT | VARCHAR | BPCHAR | NAME | CHAR | JSON) => out.put_slice(v.as_bytes()),
            (other, _) => return put_from_text(&other.to_string(), oid, out),
        }
        Ok(())
    })
}

fn put_from_text(text: &str, oid: Oid, out: &mut Vec<u8>) -> Result<()> {
    let lacking = || unsupported(format_args!("the binary format for type {}", types::spelled(oid, -1)));
    if oid == INTERVAL || oid == TIME {
        let (months, days, micros) = interval_parts(text).ok_or_else(lacking)?;
        out.put_i64(micros);
        if oid == INTERVAL {
            out.put_i32(days);
            out.put_i32(months);
        }
        return Ok(());
    }
    let element = types::element_of(oid).ok_or_else(lacking)?;
    let elements = array::parse(text)?;
    let header = [(!elements.is_empty()).into(), elements.contains(&None).into(), element, elements.len() as u32, 1];
    header[..if elements.is_empty() { 3 } else { 5 }].iter().for_each(|word| out.put_u32(*word));
    elements.iter().try_for_each(|text| {
        put(&text.as_ref().map_or(Ok(Value::Null), |text| from_text(text, element, Zone::Utc))?, element, out)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numerics_survive_the_trip() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let digits = random.i128(1 - 10i128.pow(38)..10i128.pow(38)) / 10i128.pow(random.u32(..39));
            let value = Value::Numeric(digits, random.u8(..39));
            let mut bytes = Vec::new();
            put(&value, NUMERIC, &mut bytes).unwrap();
            assert_eq!(decode(&bytes[4..], NUMERIC).unwrap().to_string(), value.to_string());
        }
    }

    #[test]
    fn garbled_values_are_errors_or_values_of_their_type() {
        let mut random = fastrand::Rng::with_seed(2);
        for oid in KNOWN.iter().flat_map(|known| [known.oid, known.array]).cycle().take(50_000) {
            let bytes: Vec<_> = (0..random.usize(..28)).map(|_| [0, 0, 0, 1, 23, 255][random.usize(..6)]).collect();
            if let (Ok(value), Some(ty)) = (decode(&bytes, oid), plain_type(oid)) {
                assert!(value.cast(ty, Rounding::Refuse).is_ok());
            }
        }
    }
}

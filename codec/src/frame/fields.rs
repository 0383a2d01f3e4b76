//! The pieces that payloads are made of: integers, strings, column lists and tagged values.

use std::io::Write;

use bytes::Bytes;

use crate::{Error, Result, SqlState, Value, text};

/// Rows of tagged values, end to end and not yet decoded.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rows {
    pub count: u32,
    pub data: Bytes,
}

impl Rows {
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.count.to_le_bytes());
        out.extend_from_slice(&self.data);
    }
}

pub(super) fn malformed(cause: impl std::fmt::Display) -> Error {
    SqlState::PROTOCOL_VIOLATION.error(format_args!("malformed frame: {cause}"))
}

/// The unread part of a payload.
#[derive(Clone, Debug)]
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or_else(|| malformed("it ends too soon"))?;
        self.0 = rest;
        Ok(*bytes)
    }

    #[inline]
    pub(super) fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub(super) fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_le_bytes)
    }

    #[inline]
    pub(super) fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub(super) fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline]
    pub(super) fn text(&mut self, length: usize) -> Result<&'a str> {
        let (bytes, rest) = self.0.split_at_checked(length).ok_or_else(|| malformed("it ends inside a string"))?;
        self.0 = rest;
        text::utf8(bytes)
    }

    pub(super) fn s16(&mut self) -> Result<&'a str> {
        let length = self.u16()?;
        self.text(length.into())
    }

    /// Reads a string with a `u32` length prefix.
    #[inline]
    pub fn s32(&mut self) -> Result<&'a str> {
        let length = self.u32()?;
        self.text(length as usize)
    }

    pub(super) fn columns(&mut self) -> Result<Vec<String>> {
        (0..self.u16()?).map(|_| self.s16().map(str::to_owned)).collect()
    }

    /// One tagged value.
    #[inline]
    pub fn value(&mut self) -> Result<Value<'a>> {
        Ok(match self.u8()? {
            0 => Value::Null,
            1 => Value::Int(i64::from_le_bytes(self.array()?)),
            2 => Value::Double(f64::from_le_bytes(self.array()?)),
            3 => Value::Text(self.s32()?.into()),
            4 => Value::Boolean(self.u8()? != 0),
            5 => Value::Unsigned(self.u64()?),
            tag => return Err(malformed(format_args!("no value has tag {tag}"))),
        })
    }

    pub(super) fn parameters(&mut self) -> Result<Vec<Value<'static>>> {
        let parameter = |input: &mut Self, i| input.value().map_err(|e| e.at(format_args!("parameter ${i}")));
        (1..=self.u16()?).map(|i| parameter(self, i).map(Value::into_owned)).collect()
    }

    /// Takes the remaining bytes without copying. `payload` must be the buffer that this input reads.
    pub(super) fn rest(&mut self, payload: &Bytes) -> Bytes {
        payload.slice_ref(std::mem::take(&mut self.0))
    }

    pub(super) fn rows(&mut self, payload: &Bytes) -> Result<Rows> {
        Ok(Rows { count: self.u32()?, data: self.rest(payload) })
    }

    /// Fails if any bytes are left.
    pub fn finish(&self) -> Result<()> {
        match self.0.len() {
            0 => Ok(()),
            left => Err(malformed(format_args!("{left} bytes follow its last field"))),
        }
    }
}

fn put_u16(count: usize, what: &str, out: &mut Vec<u8>) -> Result<()> {
    let too_many = |_| SqlState::LIMIT_EXCEEDED.error(format_args!("{count} {what} are over the limit of 65535"));
    out.extend_from_slice(&u16::try_from(count).map_err(too_many)?.to_le_bytes());
    Ok(())
}

pub(super) fn put_s16(text: &str, out: &mut Vec<u8>) -> Result<()> {
    put_u16(text.len(), "bytes in a name", out)?;
    out.extend_from_slice(text.as_bytes());
    Ok(())
}

/// The length is not checked here: text that overflows a `u32` also fails the frame's length check.
pub(super) fn put_s32(text: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(&(text.len() as u32).to_le_bytes());
    out.extend_from_slice(text.as_bytes());
}

pub(super) fn put_columns(columns: &[String], out: &mut Vec<u8>) -> Result<()> {
    put_u16(columns.len(), "columns", out)?;
    columns.iter().try_for_each(|name| put_s16(name, out))
}

pub(super) fn put_parameters(values: &[Value<'_>], out: &mut Vec<u8>) -> Result<()> {
    put_u16(values.len(), "parameters", out)?;
    values.iter().for_each(|value| put_value(value, out));
    Ok(())
}

/// Appends a tagged value. A type with no tag goes as PostgreSQL's text for it.
#[inline]
pub fn put_value(value: &Value<'_>, out: &mut Vec<u8>) {
    let mut put = |tag: u8, bytes: [u8; 8]| {
        out.push(tag);
        out.extend_from_slice(&bytes);
    };
    match value {
        Value::Null => out.push(0),
        Value::Int(v) => put(1, v.to_le_bytes()),
        Value::Double(v) => put(2, v.to_le_bytes()),
        Value::Real(v) => put(2, f64::from(*v).to_le_bytes()),
        Value::Boolean(v) => out.extend_from_slice(&[4, u8::from(*v)]),
        Value::Unsigned(v) => put(5, v.to_le_bytes()),
        Value::Timestamp(v @ 0..) | Value::TimestampTz(v @ 0..) => put(5, v.to_le_bytes()),
        Value::Text(v) | Value::Json(v) => {
            out.push(3);
            put_s32(v, out);
        }
        other => {
            out.extend_from_slice(&[3, 0, 0, 0, 0]);
            let start = out.len();
            write!(out, "{other}").expect("writing to a Vec cannot fail");
            let length = (out.len() - start) as u32;
            out[start - 4..start].copy_from_slice(&length.to_le_bytes());
        }
    }
}

//! Decoding what clients send. We do it ourselves: `pgwire` would mend invalid UTF-8, and panic on a short message.

use bytes::Buf;
use windrow_codec::{Error, Result, SqlState, text};
use windrow_values::oids::Oid;

/// A message that can open a connection. These have no type byte.
pub enum Opening {
    Tls,
    Gssapi,
    Cancel((i32, i32)),
    Start { minor: u16, parameters: Vec<(String, String)> },
}

pub enum Request<'a> {
    Query(&'a str),
    Parse {
        name: &'a str,
        sql: &'a str,
        types: Vec<Oid>,
    },
    Bind {
        portal: &'a str,
        statement: &'a str,
        formats: Vec<i16>,
        values: Vec<Option<&'a [u8]>>,
        result_formats: Vec<i16>,
    },
    Describe {
        is_portal: bool,
        name: &'a str,
    },
    Execute {
        portal: &'a str,
        rows_max: i32,
    },
    Close {
        is_portal: bool,
        name: &'a str,
    },
    Flush,
    Sync,
    Terminate,
    /// A COPY message that arrives after its COPY has failed. It is ignored.
    Stale,
}

pub fn violation(cause: impl std::fmt::Display) -> Error {
    SqlState::PROTOCOL_VIOLATION.error(cause)
}

fn short<E>(_: E) -> Error {
    violation("a message ends too soon")
}

/// Reads a string that ends in a zero byte.
pub fn string<'a>(input: &mut &'a [u8]) -> Result<&'a str> {
    let end = memchr::memchr(0, input).ok_or_else(|| short(()))?;
    text::utf8(&input.split_off(..=end).unwrap_or_default()[..end])
}

/// Reads a 16-bit count, then that many items.
fn counted<'a, T>(input: &mut &'a [u8], item: impl Fn(&mut &'a [u8]) -> Result<T>) -> Result<Vec<T>> {
    (0..input.try_get_u16().map_err(short)?).map(|_| item(input)).collect()
}

fn format(input: &mut &[u8]) -> Result<i16> {
    Some(input.try_get_i16().map_err(short)?)
        .filter(|code| (0..=1).contains(code))
        .ok_or_else(|| violation("a format is 0 or 1"))
}

fn value<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>> {
    let length = usize::try_from(input.try_get_i32().map_err(short)?).ok();
    length.map(|length| input.split_off(..length).ok_or_else(|| short(()))).transpose()
}

impl Opening {
    pub fn decode(mut body: &[u8]) -> Result<Self> {
        let input = &mut body;
        // A special request has a reserved code in place of the protocol's version.
        match (input.try_get_u16().map_err(short)?, input.try_get_u16().map_err(short)?) {
            (1234, 5679) => Ok(Self::Tls),
            (1234, 5680) => Ok(Self::Gssapi),
            (1234, 5678) => {
                Ok(Self::Cancel((input.try_get_i32().map_err(short)?, input.try_get_i32().map_err(short)?)))
            }
            (3, minor) => {
                let mut parameters = Vec::new();
                while let Some(name) = Some(string(input)?).filter(|name| !name.is_empty()) {
                    parameters.push((name.into(), string(input)?.into()));
                }
                Ok(Self::Start { minor, parameters })
            }
            (major, minor) => {
                Err(windrow_common::error::unsupported(format_args!("version {major}.{minor} of the protocol")))
            }
        }
    }
}

impl<'a> Request<'a> {
    pub fn decode(kind: u8, mut body: &'a [u8]) -> Result<Self> {
        let input = &mut body;
        let is_portal = |input: &mut &[u8]| match input.try_get_u8() {
            Ok(target @ (b'P' | b'S')) => Ok(target == b'P'),
            _ => Err(violation("a message names neither a statement nor a portal")),
        };
        let request = match kind {
            b'Q' => Self::Query(string(input)?),
            b'P' => Self::Parse {
                name: string(input)?,
                sql: string(input)?,
                types: counted(input, |it| it.try_get_u32().map_err(short))?,
            },
            b'B' => Self::Bind {
                portal: string(input)?,
                statement: string(input)?,
                formats: counted(input, format)?,
                values: counted(input, value)?,
                result_formats: counted(input, format)?,
            },
            b'D' => Self::Describe { is_portal: is_portal(input)?, name: string(input)? },
            b'E' => Self::Execute { portal: string(input)?, rows_max: input.try_get_i32().map_err(short)? },
            b'C' => Self::Close { is_portal: is_portal(input)?, name: string(input)? },
            b'H' => Self::Flush,
            b'S' => Self::Sync,
            b'X' => Self::Terminate,
            _ => return Ok(Self::Stale),
        };
        if input.is_empty() { Ok(request) } else { Err(violation("a message is longer than its fields")) }
    }
}

//! Functions of byte strings, with digests and encodings.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use md5::{Digest, Md5};
use ring::digest;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_values::{Datum, Type, binary, state, unsupported};

use super::ok;
use super::strings::window;
use crate::registry::Registry;
use crate::{check_length, invalid};

/// Characters in a line of Base64, as MIME has it.
const BASE64_LINE: usize = 76;

fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

fn substring(bytes: &[u8], start: i64, count: Option<i64>) -> Result<&[u8]> {
    let (skipped, taken) = window(start, count)?;
    let rest = bytes.get(skipped as usize..).unwrap_or_default();
    Ok(&rest[..rest.len().min(taken as usize)])
}

fn trimmed(arguments: &[Datum], trims_start: bool, trims_end: bool) -> Result<Datum> {
    let mut bytes = arguments[0].bytes();
    let is_unwanted = |byte: Option<&u8>| byte.is_some_and(|byte| arguments[1].bytes().contains(byte));
    while trims_start && is_unwanted(bytes.first()) {
        bytes = &bytes[1..];
    }
    while trims_end && is_unwanted(bytes.last()) {
        bytes = &bytes[..bytes.len() - 1];
    }
    ok(bytes)
}

/// The byte that holds the unit which the second argument numbers, with so many units in a byte.
fn place(arguments: &[Datum], units: usize) -> Result<usize> {
    let count = arguments[0].bytes().len() * units;
    let found = usize::try_from(arguments[1].int()).ok().filter(|place| *place < count).map(|place| place / units);
    found.ok_or_else(|| {
        state::ARRAY_SUBSCRIPT.error(format_args!(
            "index {} out of valid range, 0..{}",
            arguments[1].int(),
            count as i64 - 1
        ))
    })
}

fn encode(bytes: &[u8], encoding: &str) -> Result<String> {
    check_length(2 * bytes.len())?;
    Ok(match encoding.to_ascii_lowercase().as_str() {
        "hex" => hex(bytes),
        "base64" => {
            let lines = bytes.chunks(BASE64_LINE / 4 * 3);
            lines
                .map(|line| STANDARD.encode(line) + if line.len() == BASE64_LINE / 4 * 3 { "\n" } else { "" })
                .collect()
        }
        "escape" => {
            let escaped = |byte: &u8| match byte {
                b'\\' => "\\\\".into(),
                0 | 0x80.. => format!("\\{byte:03o}"),
                _ => char::from(*byte).to_string(),
            };
            bytes.iter().map(escaped).collect()
        }
        _ => return Err(invalid(format_args!("unrecognized encoding: {}", quoted(encoding)))),
    })
}

fn decode(text: &str, encoding: &str) -> Result<Datum> {
    let dense: String = text.split_ascii_whitespace().collect();
    let malformed = || invalid(format_args!("{} is not valid {encoding}", quoted(text)));
    match encoding.to_ascii_lowercase().as_str() {
        "hex" => Datum::parse(&format!("\\x{dense}"), &Type::Bytea, Default::default()).map_err(|_| malformed()),
        "base64" => STANDARD.decode(dense).map(Datum::from).map_err(|_| malformed()),
        "escape" if text.starts_with("\\x") => Err(windrow_values::invalid_text("bytea", text)),
        "escape" => Datum::parse(text, &Type::Bytea, Default::default()),
        _ => Err(invalid(format_args!("unrecognized encoding: {}", quoted(encoding)))),
    }
}

/// Whether a character set is LATIN1. The only other that is taken is UTF8.
fn is_latin1(name: &Datum) -> Result<bool> {
    match name.str().to_ascii_lowercase().replace(['-', '_'], "").as_str() {
        "utf8" | "unicode" | "sqlascii" => Ok(false),
        "latin1" | "iso88591" => Ok(true),
        _ => Err(unsupported(format_args!("the character set {}", quoted(name.str())))),
    }
}

fn convert_from(bytes: &[u8], charset: &Datum) -> Result<String> {
    match is_latin1(charset)? && !bytes.contains(&0) {
        true => Ok(bytes.iter().copied().map(char::from).collect()),
        false => binary::text_of(bytes).map(String::from),
    }
}

fn convert_to(text: &str, charset: &Datum) -> Result<Datum> {
    if !is_latin1(charset)? {
        return ok(text.as_bytes());
    }
    let byte = |c| {
        u8::try_from(c)
            .map_err(|_| state::UNTRANSLATABLE.error(format_args!("character \"{c}\" has no equivalent in LATIN1")))
    };
    ok(text.chars().map(byte).collect::<Result<Vec<_>>>()?)
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("||(bytea, bytea) bytea", |_, a| {
        check_length(a[0].bytes().len() + a[1].bytes().len()).map(|()| [a[0].bytes(), a[1].bytes()].concat().into())
    });
    r.scalar("length octet_length char_length(bytea) int4", |_, a| ok(a[0].bytes().len()));
    r.scalar("length bit_length(bit) int4", |_, a| ok(a[0].bytes().len()));
    r.scalar("||(bit, bit) bit", |_, a| ok(crate::join(a.iter().map(Datum::str), "")?));
    r.scalar("length(bytea, name) int4", |_, a| ok(convert_from(a[0].bytes(), &a[1])?.chars().count()));
    r.scalar("bit_length(bytea) int4", |_, a| ok(8 * a[0].bytes().len()));
    r.scalar("bit_count(bytea) int8", |_, a| {
        ok(a[0].bytes().iter().map(|byte| i64::from(byte.count_ones())).sum::<i64>())
    });
    r.scalar("substr substring(bytea, int4, int4?) bytea", |_, a| {
        ok(substring(a[0].bytes(), a[1].int(), a.get(2).map(Datum::int))?)
    });
    r.scalar("overlay(bytea, bytea, int4, int4?) bytea", |_, a| {
        let after = a[2].int() + a.get(3).map_or(a[1].bytes().len() as i64, Datum::int);
        check_length(2 * a[0].bytes().len() + a[1].bytes().len())?;
        ok([substring(a[0].bytes(), 1, Some(a[2].int() - 1))?, a[1].bytes(), substring(a[0].bytes(), after, None)?]
            .concat())
    });
    r.scalar("position(bytea, bytea) int4", |_, a| {
        ok(memchr::memmem::find(a[0].bytes(), a[1].bytes()).map_or(0, |at| at + 1))
    });
    r.scalar("btrim(bytea, bytea) bytea", |_, a| trimmed(a, true, true));
    r.scalar("ltrim(bytea, bytea) bytea", |_, a| trimmed(a, true, false));
    r.scalar("rtrim(bytea, bytea) bytea", |_, a| trimmed(a, false, true));
    r.scalar("get_byte(bytea, int4) int4", |_, a| ok(i64::from(a[0].bytes()[place(a, 1)?])));
    r.scalar("get_bit(bytea, int8) int4", |_, a| ok(i64::from(a[0].bytes()[place(a, 8)?] >> (a[1].int() % 8) & 1)));
    r.scalar("set_byte(bytea, int4, int4) bytea", |_, a| {
        let mut bytes = a[0].bytes().to_vec();
        bytes[place(a, 1)?] = a[2].int() as u8;
        ok(bytes)
    });
    r.scalar("set_bit(bytea, int8, int4) bytea", |_, a| {
        let mut bytes = a[0].bytes().to_vec();
        let byte = &mut bytes[place(a, 8)?];
        let bit @ 0..=1 = a[2].int() else { return Err(SqlState::INVALID_PARAMETER.error("new bit must be 0 or 1")) };
        *byte = *byte & !(1 << (a[1].int() % 8)) | (bit as u8) << (a[1].int() % 8);
        ok(bytes)
    });

    r.scalar("md5(T) text where text bytea", |_, a| ok(hex(&Md5::digest(a[0].bytes()))));
    r.scalar("sha224(bytea) bytea", |_, a| ok(&<sha2::Sha224 as sha2::Digest>::digest(a[0].bytes())[..]));
    r.scalar("sha256(bytea) bytea", |_, a| ok(digest::digest(&digest::SHA256, a[0].bytes()).as_ref()));
    r.scalar("sha384(bytea) bytea", |_, a| ok(digest::digest(&digest::SHA384, a[0].bytes()).as_ref()));
    r.scalar("sha512(bytea) bytea", |_, a| ok(digest::digest(&digest::SHA512, a[0].bytes()).as_ref()));
    r.scalar("encode(bytea, text) text", |_, a| ok(encode(a[0].bytes(), a[1].str())?));
    r.scalar("decode(text, text) bytea", |_, a| decode(a[0].str(), a[1].str()));
    r.scalar("convert_from(bytea, name) text", |_, a| ok(convert_from(a[0].bytes(), &a[1])?));
    r.scalar("convert_to(text, name) bytea", |_, a| convert_to(a[0].str(), &a[1]));
    r.scalar("convert(bytea, name, name) bytea", |_, a| convert_to(&convert_from(a[0].bytes(), &a[1])?, &a[2]));
}

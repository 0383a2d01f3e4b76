//! Functions of text.

use unicode_normalization::UnicodeNormalization;
use windrow_codec::text::quoted;
use windrow_codec::{Result, SqlState};
use windrow_syntax::{quote_name, quote_text};
use windrow_values::{Datum, Type, array, state};

use super::{ok, rows};
use crate::registry::Registry;
use crate::{Call, Context, cast, check_length, invalid, join, trigrams};

/// The byte at which character number `count`, from 0, begins; the end if there are fewer.
pub(crate) fn offset(text: &str, count: i64) -> usize {
    text.char_indices().nth(count.max(0) as usize).map_or(text.len(), |(at, _)| at)
}

fn length(text: &str) -> i64 {
    text.chars().count() as i64
}

/// The units that SUBSTRING skips, and those that it then takes.
pub(super) fn window(start: i64, count: Option<i64>) -> Result<(i64, i64)> {
    match count {
        Some(..0) => Err(SqlState::SUBSTRING_ERROR.error("negative substring length not allowed")),
        _ => Ok(((start - 1).max(0), count.map_or(i64::MAX, |count| (start + count - start.max(1)).max(0)))),
    }
}

fn substring(text: &str, start: i64, count: Option<i64>) -> Result<&str> {
    let (skipped, taken) = window(start, count)?;
    let rest = &text[offset(text, skipped)..];
    Ok(&rest[..offset(rest, taken)])
}

fn padded(arguments: &[Datum], is_left: bool) -> Result<Datum> {
    let wanted = arguments[1].int();
    let fill = arguments.get(2).map_or(" ", Datum::str);
    check_length(wanted.max(0) as usize)?;
    let text = substring(arguments[0].str(), 1, Some(wanted.max(0)))?;
    let padding: String = fill.chars().cycle().take((wanted - length(text)).max(0) as usize).collect();
    ok(if is_left { padding + text } else { [text, &padding].concat() })
}

fn is_trimmed(arguments: &[Datum]) -> impl Fn(char) -> bool {
    |c| arguments.get(1).map_or(" ", Datum::str).contains(c)
}

fn literal(text: &str) -> String {
    if text.contains('\\') { format!("E{}", quote_text(&text.replace('\\', "\\\\"))) } else { quote_text(text) }
}

fn cast_to_text(call: &Call<'_>, value: &Datum) -> String {
    cast::text_of(value, Context { clock: call.clock, session: None })
}

/// The texts of the values that are not NULL.
fn texts<'a>(call: &'a Call<'_>, values: &'a [Datum]) -> impl Iterator<Item = String> {
    values.iter().filter(|value| !value.is_null()).map(|value| value.to_text(call.clock.zone))
}

fn split(arguments: &[Datum]) -> Result<Vec<Datum>> {
    let text = arguments[0].str();
    let parts: Box<dyn Iterator<Item = &str>> = match &arguments[1] {
        _ if text.is_empty() => return Ok(Vec::new()),
        Datum::Null => Box::new(text.split_inclusive(|_| true)),
        delimiter if delimiter.str().is_empty() => Box::new(std::iter::once(text)),
        delimiter => Box::new(text.split(delimiter.str())),
    };
    let null = arguments.get(2).filter(|null| !null.is_null()).map(Datum::str);
    let parts: Vec<_> =
        parts.take(array::ELEMENTS_MAX + 1).map(|part| Some(part).filter(|part| Some(*part) != null).into()).collect();
    array::check_size(parts.len()).map(|()| parts)
}

/// Takes the number of a `n$` off the front of a format's specifier, counted from 0.
fn position(rest: &mut &str) -> Result<Option<usize>> {
    let after = rest.trim_start_matches(|c: char| c.is_ascii_digit());
    let Some(next) = after.strip_prefix('$') else { return Ok(None) };
    let number = rest[..rest.len() - after.len()].parse::<usize>().ok().and_then(|number| number.checked_sub(1));
    *rest = next;
    number.map(Some).ok_or_else(|| invalid("format specifies argument 0, but arguments are numbered from 1"))
}

fn format(call: &Call<'_>, pattern: &str, values: &[Datum]) -> Result<Datum> {
    let mut out = String::new();
    let mut next = 0;
    let mut take = |place: Option<usize>| {
        next = place.unwrap_or(next) + 1;
        values.get(next - 1).ok_or_else(|| invalid("too few arguments for format()"))
    };
    let mut rest = pattern;
    while let Some((plain, specifier)) = rest.split_once('%') {
        out.push_str(plain);
        rest = specifier;
        let place = position(&mut rest)?;
        let mut is_left = rest.starts_with('-');
        rest = rest.trim_start_matches('-');
        let width = if let Some(after) = rest.strip_prefix('*') {
            rest = after;
            let width = take(position(&mut rest)?)?;
            if width.is_null() {
                0
            } else {
                Datum::parse(&width.to_text(call.clock.zone), &Type::Int4, call.clock)?.int()
            }
        } else {
            let digits = rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len());
            let width = rest[..digits].parse().unwrap_or(if digits == 0 { 0 } else { i64::MAX });
            rest = &rest[digits..];
            width
        };
        is_left |= width < 0;
        let kind = rest.chars().next().ok_or_else(|| invalid("unterminated format() type specifier"))?;
        rest = &rest[kind.len_utf8()..];
        let text = match kind {
            '%' => "%".into(),
            's' | 'I' | 'L' => match (kind, take(place)?) {
                ('I', Datum::Null) => {
                    return Err(state::NULL_NOT_ALLOWED.error("null values cannot be formatted as an SQL identifier"));
                }
                ('L', Datum::Null) => "NULL".into(),
                ('I', value) => quote_name(&value.to_text(call.clock.zone)),
                ('L', value) => literal(&value.to_text(call.clock.zone)),
                (_, value) => value.to_text(call.clock.zone),
            },
            other => return Err(invalid(format_args!("unrecognized format() type specifier \"{other}\""))),
        };
        let spaces = (width.abs() - length(&text)).max(0) as usize;
        check_length(spaces.saturating_add(out.len() + text.len()))?;
        let padding = " ".repeat(spaces);
        out.extend(if is_left { [text, padding] } else { [padding, text] });
    }
    ok(out + rest)
}

fn normalized(text: &str, form: &str) -> Result<String> {
    Ok(match form.to_ascii_lowercase().as_str() {
        "nfc" => text.nfc().collect(),
        "nfd" => text.nfd().collect(),
        "nfkc" => text.nfkc().collect(),
        "nfkd" => text.nfkd().collect(),
        _ => return Err(invalid(format_args!("invalid normalization form: {}", quoted(form)))),
    })
}

fn unistr(text: &str) -> Result<Datum> {
    let spelled = text.replace("\\\\", "\\005C").replace("\\u", "\\").replace("\\U00", "\\+");
    match windrow_syntax::expression(&format!("U&{}", quote_text(&spelled)))?.kind {
        windrow_syntax::ast::ExprKind::Literal(constant) => ok(constant.text),
        _ => Err(windrow_common::error::internal()),
    }
}

fn parse_ident(arguments: &[Datum]) -> Result<Datum> {
    let text = arguments[0].str();
    let name = if arguments[1].is_true() { text } else { text.split('(').next().unwrap_or(text) };
    let parts = windrow_syntax::dotted_name(name).ok().filter(|_| !name.trim_start().starts_with('\''));
    parts
        .map(Datum::from_iter)
        .ok_or_else(|| invalid(format_args!("string is not a valid identifier: {}", quoted(text))))
}

pub(super) fn register(r: &mut Registry) {
    r.scalar("||(text, text) text", |_, a| ok(join(a.iter().map(Datum::str), "")?));
    r.scalar("||(text, nonarray) text", |c, a| ok(join([a[0].str(), &cast_to_text(c, &a[1])], "")?));
    r.scalar("||(nonarray, text) text", |c, a| ok(join([&cast_to_text(c, &a[0]), a[1].str()], "")?));
    r.scalar("concat(any...) text lax", |c, a| ok(join(texts(c, a), "")?));
    r.scalar("concat_ws(text, any...) text lax", |c, a| {
        if a[0].is_null() { ok(Datum::Null) } else { ok(join(texts(c, &a[1..]), a[0].str())?) }
    });
    r.scalar("format(text, any...?) text lax", |c, a| {
        if a[0].is_null() { ok(Datum::Null) } else { format(c, a[0].str(), &a[1..]) }
    });

    r.scalar("length char_length character_length(T) int4 where text bpchar", |_, a| ok(length(a[0].str())));
    r.scalar("octet_length(T) int4 where text bpchar", |c, a| ok(a[0].to_text(c.clock.zone).len()));
    r.scalar("bit_length(text) int4", |_, a| ok(8 * a[0].str().len()));
    r.scalar("lower(text) text", |_, a| ok(a[0].str().to_lowercase()));
    r.scalar("upper(text) text", |_, a| ok(a[0].str().to_uppercase()));
    r.scalar("initcap(text) text", |_, a| {
        let mut out = String::new();
        for c in a[0].str().chars() {
            if out.ends_with(char::is_alphanumeric) {
                out.extend(c.to_lowercase())
            } else {
                out.extend(c.to_uppercase())
            }
        }
        ok(out)
    });
    r.scalar("btrim(text, text?) text", |_, a| {
        ok(a[0].str().trim_start_matches(is_trimmed(a)).trim_end_matches(is_trimmed(a)))
    });
    r.scalar("ltrim(text, text?) text", |_, a| ok(a[0].str().trim_start_matches(is_trimmed(a))));
    r.scalar("rtrim(text, text?) text", |_, a| ok(a[0].str().trim_end_matches(is_trimmed(a))));
    r.scalar("lpad(text, int4, text?) text", |_, a| padded(a, true));
    r.scalar("rpad(text, int4, text?) text", |_, a| padded(a, false));

    r.scalar("substr substring(str text, start_pos int4, length int4?) text", |_, a| {
        ok(substring(a[0].str(), a[1].int(), a.get(2).map(Datum::int))?)
    });
    r.scalar("left(text, int4) text", |_, a| {
        let text = a[0].str();
        ok(&text[..offset(text, if a[1].int() < 0 { length(text) + a[1].int() } else { a[1].int() })])
    });
    r.scalar("right(text, int4) text", |_, a| {
        let text = a[0].str();
        ok(&text[offset(text, if a[1].int() < 0 { -a[1].int() } else { length(text) - a[1].int() })..])
    });
    r.scalar("overlay(text, text, int4, int4?) text", |_, a| {
        let after = a[2].int() + a.get(3).map_or(length(a[1].str()), Datum::int);
        ok(join(
            [substring(a[0].str(), 1, Some(a[2].int() - 1))?, a[1].str(), substring(a[0].str(), after, None)?],
            "",
        )?)
    });
    r.scalar("position strpos(text, text) int4", |_, a| {
        ok(a[0].str().find(a[1].str()).map_or(0, |at| length(&a[0].str()[..at]) + 1))
    });
    r.scalar("starts_with ^@(text, text) bool", |_, a| ok(a[0].str().starts_with(a[1].str())));
    r.scalar("split_part(text, text, int4) text", |_, a| {
        let parts = || a[0].str().splitn(if a[1].str().is_empty() { 1 } else { usize::MAX }, a[1].str());
        let place = match a[2].int() {
            0 => return Err(invalid("field position must not be zero")),
            place @ 1.. => place - 1,
            place => parts().count() as i64 + place,
        };
        ok(usize::try_from(place).ok().and_then(|place| parts().nth(place)).unwrap_or_default())
    });
    r.scalar("string_to_array(text, text, text?) text[] lax", |_, a| {
        if a[0].is_null() { ok(Datum::Null) } else { Ok(split(a)?.into_iter().collect()) }
    });
    r.set("string_to_table(text, text, text?) text lax", |_, a| rows(split(a)?));

    r.scalar("replace(text, text, text) text", |_, a| match a[1].str() {
        "" => Ok(a[0].clone()),
        old => ok(join(a[0].str().split(old), a[2].str())?),
    });
    r.scalar("translate(text, text, text) text", |_, a| {
        let translated =
            |c| a[1].str().chars().position(|from| from == c).map_or(Some(c), |place| a[2].str().chars().nth(place));
        ok(a[0].str().chars().filter_map(translated).collect::<String>())
    });
    r.scalar("reverse(text) text", |_, a| ok(a[0].str().chars().rev().collect::<String>()));
    r.scalar("repeat(text, int4) text", |_, a| {
        let count = a[1].int().max(0) as usize;
        check_length(count * a[0].str().len()).map(|()| a[0].str().repeat(count).into())
    });
    r.scalar("ascii(text) int4", |_, a| ok(a[0].str().chars().next().map_or(0, u32::from)));
    r.scalar("chr(int4) text", |_, a| match u32::try_from(a[0].int()).map(char::from_u32) {
        Err(_) => Err(invalid("character number must be positive")),
        Ok(None | Some('\0')) => {
            Err(SqlState::LIMIT_EXCEEDED.error(format_args!("there is no character {} in text", a[0].int())))
        }
        Ok(Some(c)) => ok(c.to_string()),
    });
    r.scalar("to_hex(T) text where int2 int4", |_, a| ok(format!("{:x}", a[0].int() as u32)));
    r.scalar("to_hex(int8) text", |_, a| ok(format!("{:x}", a[0].int())));
    r.scalar("quote_ident(text) text", |_, a| ok(quote_name(a[0].str())));
    r.scalar("quote_literal(any) text", |c, a| ok(literal(&cast_to_text(c, &a[0]))));
    r.scalar("quote_nullable(any) text lax", |c, a| {
        ok(if a[0].is_null() { "NULL".into() } else { literal(&cast_to_text(c, &a[0])) })
    });
    r.scalar("parse_ident(text, strict bool=true) text[]", |_, a| parse_ident(a));
    r.scalar("normalize(text, text) text", |_, a| ok(normalized(a[0].str(), a[1].str())?));
    r.scalar("is_normalized(text, text) bool", |_, a| ok(normalized(a[0].str(), a[1].str())? == a[0].str()));
    r.scalar("unistr(text) text", |_, a| unistr(a[0].str()));
    r.scalar("similarity(text, text) float4", |_, a| Ok(Datum::Real(trigrams::similarity(a[0].str(), a[1].str()))));
    r.scalar("%(text, text) bool", |_, a| {
        ok(f64::from(trigrams::similarity(a[0].str(), a[1].str())) >= trigrams::SIMILARITY_THRESHOLD)
    });
}

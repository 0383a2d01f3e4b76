//! The operators and functions of regular expressions.

mod matcher;
mod parse;

use std::cell::RefCell;
use std::sync::{Arc, LazyLock};

use matcher::{Captures, Regex};
use parse::Flags;
use quick_cache::sync::Cache;
use windrow_codec::{Result, SqlState};
use windrow_values::{Datum, array};

use crate::registry::Registry;
use crate::scalar::{offset, ok, rows, similar_as_regex};
use crate::{check_length, invalid};

/// Compiled expressions that a node keeps, and the bytes in one's text.
const CACHED_MAX: usize = 64;
const PATTERN_BYTES_MAX: usize = 64 << 10;

type Key = (String, Flags);

fn compile(pattern: &str, flags: Flags) -> Result<Arc<Regex>> {
    static CACHE: LazyLock<Cache<Key, Arc<Regex>>> = LazyLock::new(|| Cache::new(CACHED_MAX));
    thread_local!(static LAST: RefCell<Option<(Key, Arc<Regex>)>> = const { RefCell::new(None) });
    if pattern.len() > PATTERN_BYTES_MAX {
        return Err(SqlState::INVALID_REGEX.error("invalid regular expression: it is over the limit of 64 KiB"));
    }
    LAST.with_borrow_mut(|last| match last {
        Some((key, regex)) if key.0 == pattern && key.1 == flags => Ok(regex.clone()),
        _ => {
            let key = (pattern.to_owned(), flags);
            let regex = CACHE.get_or_insert_with(&key, || Regex::new(pattern, flags).map(Arc::new))?;
            Ok(last.insert((key, regex)).1.clone())
        }
    })
}

/// The second argument, compiled with the flags at `place`, and whether those have a `g`.
fn with_flags(arguments: &[Datum], place: usize) -> Result<(Arc<Regex>, bool)> {
    let letters = arguments.get(place).map_or("", Datum::str);
    let mut flags = Flags::default();
    letters.chars().filter(|flag| *flag != 'g').try_for_each(|flag| flags.set(flag))?;
    Ok((compile(arguments[1].str(), flags)?, letters.contains('g')))
}

fn without_global(arguments: &[Datum], place: usize) -> Result<Arc<Regex>> {
    match with_flags(arguments, place)? {
        (_, true) => Err(invalid("this function does not support the \"global\" option")),
        (regex, false) => Ok(regex),
    }
}

/// A CHAR is matched with its trailing spaces.
fn is_match(arguments: &[Datum], ignores_case: bool) -> Result<bool> {
    let regex = compile(arguments[1].str(), Flags { ignores_case, ..Flags::default() })?;
    match &arguments[0] {
        padded @ Datum::Char(_, 1..) => regex.is_match(&padded.to_text(Default::default())),
        text => regex.is_match(text.str()),
    }
}

/// The integer argument at `place`, which is `least` if it is left out and cannot be less.
fn number(arguments: &[Datum], place: usize, least: i64) -> Result<usize> {
    match arguments.get(place).map_or(least, Datum::int) {
        number if number < least => Err(invalid(format_args!("invalid value for argument {}: {number}", place + 1))),
        number => Ok(number as usize),
    }
}

/// The matches from character number `start` on, which counts from 1.
fn matches<'a>(regex: &'a Regex, text: &'a str, start: usize) -> impl Iterator<Item = Result<Captures>> + 'a {
    let mut from =
        Some(offset(text, start as i64 - 1)).filter(|at| *at < text.len() || start <= text.chars().count() + 1);
    std::iter::from_fn(move || {
        let found = regex.find(text, from.take()?).transpose()?;
        if let Ok([Some(whole), ..]) = found.as_deref() {
            from = if whole.is_empty() {
                text[whole.end..].chars().next().map(|c| whole.end + c.len_utf8())
            } else {
                Some(whole.end)
            };
        }
        Some(found)
    })
}

/// The groups, or the whole match if there are none.
fn groups(text: &str, captures: &Captures) -> Vec<Datum> {
    captures
        .iter()
        .skip(usize::from(captures.len() > 1))
        .map(|span| span.clone().map(|span| &text[span]).into())
        .collect()
}

fn first_group(text: &str, pattern: &str) -> Result<Datum> {
    ok(compile(pattern, Flags::default())?.find(text, 0)?.map(|captures| groups(text, &captures).swap_remove(0)))
}

/// Replaces match number `which`, from 1, or with 0 every one.
fn replace(arguments: &[Datum], regex: &Regex, start: usize, which: usize) -> Result<Datum> {
    let text = arguments[0].str();
    let mut out = String::new();
    let mut copied = 0;
    for captures in
        matches(regex, text, start).skip(which.saturating_sub(1)).take(if which == 0 { usize::MAX } else { 1 })
    {
        let captures = captures?;
        let group = |number: usize| captures.get(number).cloned().flatten().unwrap_or_default();
        out.push_str(&text[copied..group(0).start]);
        copied = group(0).end;
        let mut template = arguments[2].str().chars().peekable();
        while let Some(c) = template.next() {
            match template.next_if(|next| c == '\\' && matches!(next, '1'..='9' | '&' | '\\')) {
                Some('\\') | None => out.push(c),
                Some(name) => out.push_str(&text[group(name.to_digit(10).unwrap_or(0) as usize)]),
            }
            check_length(out.len())?;
        }
    }
    ok(out + &text[copied..])
}

fn split(arguments: &[Datum]) -> Result<Vec<&str>> {
    let text = arguments[0].str();
    let mut parts = Vec::new();
    let mut start = 0;
    for captures in matches(&*without_global(arguments, 2)?, text, 1) {
        // An empty match parts nothing at either end, or right after another match.
        if let Some(whole) = captures?[0].clone().filter(|whole| whole.start < text.len() && whole.end > start) {
            parts.push(&text[start..whole.start]);
            start = whole.end;
            array::check_size(parts.len())?;
        }
    }
    parts.push(&text[start..]);
    Ok(parts)
}

/// For `regexp_instr` and `regexp_substr`: the group that follows the flags at `place`, in the match that is asked for.
fn nth_group(arguments: &[Datum], place: usize) -> Result<Option<std::ops::Range<usize>>> {
    let regex = without_global(arguments, place)?;
    let group = number(arguments, place + 1, 0)?;
    let found =
        matches(&regex, arguments[0].str(), number(arguments, 2, 1)?).nth(number(arguments, 3, 1)? - 1).transpose()?;
    Ok(found.and_then(|captures| captures.get(if group == 1 { regex.groups.min(1) } else { group })?.clone()))
}

pub(crate) fn register(r: &mut Registry) {
    r.scalar("~(T, text) bool where text bpchar", |_, a| ok(is_match(a, false)?));
    r.scalar("!~(T, text) bool where text bpchar", |_, a| ok(!is_match(a, false)?));
    r.scalar("~*(T, text) bool where text bpchar", |_, a| ok(is_match(a, true)?));
    r.scalar("!~*(T, text) bool where text bpchar", |_, a| ok(!is_match(a, true)?));
    r.scalar("regexp_like(text, text, text?) bool", |_, a| ok(without_global(a, 2)?.is_match(a[0].str())?));
    r.scalar("substring(text, text) text", |_, a| first_group(a[0].str(), a[1].str()));
    r.scalar("substring(text, text, text) text", |_, a| {
        first_group(a[0].str(), &similar_as_regex(a[1].str(), a[2].str())?)
    });
    r.scalar("regexp_match(text, text, text?) text[]", |_, a| {
        ok(without_global(a, 2)?.find(a[0].str(), 0)?.map(|captures| Datum::from_iter(groups(a[0].str(), &captures))))
    });
    r.set("regexp_matches(text, text, text?) text[]", |_, a| {
        let (regex, is_global) = with_flags(a, 2)?;
        let found = matches(&regex, a[0].str(), 1).take(if is_global { array::ELEMENTS_MAX + 1 } else { 1 });
        let found =
            found.map(|captures| Ok(Datum::from_iter(groups(a[0].str(), &captures?)))).collect::<Result<Vec<_>>>()?;
        array::check_size(found.len()).and_then(|()| rows(found))
    });
    r.scalar("regexp_count(text, text, int4?, text?) int4", |_, a| {
        ok(matches(&*without_global(a, 3)?, a[0].str(), number(a, 2, 1)?)
            .try_fold(0, |count, found| found.map(|_| count + 1))?)
    });
    r.scalar("regexp_instr(text, text, int4?, int4?, int4?, text?, int4?) int4", |_, a| {
        let end @ 0..=1 = number(a, 4, 0)? else { return Err(invalid("invalid value for parameter \"endoption\"")) };
        ok(nth_group(a, 5)?.map_or(0, |span| a[0].str()[..[span.start, span.end][end]].chars().count() + 1))
    });
    r.scalar("regexp_substr(text, text, int4?, int4?, text?, int4?) text", |_, a| {
        ok(nth_group(a, 4)?.map(|span| &a[0].str()[span]))
    });
    r.scalar("regexp_replace(text, text, text, text?) text", |_, a| {
        with_flags(a, 3).and_then(|(regex, is_global)| replace(a, &regex, 1, (!is_global).into()))
    });
    r.scalar("regexp_replace(text, text, text, int4, int4?, text?) text", |_, a| {
        replace(a, &with_flags(a, 5)?.0, number(a, 3, 1)?, if a.len() > 4 { number(a, 4, 0)? } else { 1 })
    });
    r.scalar("regexp_split_to_array(text, text, text?) text[]", |_, a| Ok(split(a)?.into_iter().collect()));
    r.set("regexp_split_to_table(text, text, text?) text", |_, a| rows(split(a)?));
}

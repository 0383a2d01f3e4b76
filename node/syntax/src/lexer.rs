//! Cutting SQL into tokens.

use std::borrow::Cow;

use windrow_codec::{Error, Result, SqlState};

use crate::{PARAMETERS_MAX, located, syntax_error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LiteralKind {
    /// A whole number that fits an INT with either sign, and then one that fits a BIGINT.
    Int,
    BigInt,
    /// Any other number.
    Decimal,
    String,
    /// The binary digits of `B'…'` or `X'…'`.
    Bits,
}

/// A number without its sign and underscores, or a string without its quotes and escapes.
#[derive(Clone, Debug, PartialEq)]
pub struct Literal<'a> {
    pub kind: LiteralKind,
    pub text: Cow<'a, str>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A key word or a name that is not quoted.
    Word,
    QuotedName,
    /// With its number among the statement's literals.
    Literal(LiteralKind, usize),
    /// Counted from 0.
    Parameter(usize),
    Operator,
    Punctuation,
    End,
}

#[derive(Clone, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    /// A word's is as it was written; the parser folds it.
    pub text: Cow<'a, str>,
    pub start: usize,
    pub end: usize,
}

pub struct Lexer<'a> {
    sql: &'a str,
    at: usize,
    literals: usize,
}

fn is_word_start(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || byte >= 0x80
}

fn is_word_part(byte: u8) -> bool {
    is_word_start(byte) || byte.is_ascii_digit() || byte == b'$'
}

fn is_operator_part(byte: u8) -> bool {
    b"+-*/<>=~!@#%^&|`?".contains(&byte)
}

fn bits_of_hex(digits: &str) -> Result<String> {
    let invalid = |c| SqlState::INVALID_TEXT.error(format_args!("\"{c}\" is not a valid hexadecimal digit"));
    digits.chars().map(|c| c.to_digit(16).map(|digit| format!("{digit:04b}")).ok_or_else(|| invalid(c))).collect()
}

/// Takes up to `most` digits off the front of `rest`; `None` if there are fewer than `least`.
fn take_digits(rest: &mut &[u8], radix: u32, least: usize, most: usize) -> Option<u32> {
    let count = rest.iter().take(most).take_while(|byte| char::from(**byte).is_digit(radix)).count();
    let digits = std::str::from_utf8(rest.split_off(..count).filter(|_| count >= least)?).ok()?;
    u32::from_str_radix(digits, radix).ok()
}

/// Joins the code points of escapes into characters, a surrogate pair into one.
#[derive(Default)]
struct Unescaped {
    bytes: Vec<u8>,
    high_surrogate: Option<u32>,
}

impl Unescaped {
    fn push_code(&mut self, code: Option<u32>) -> Result<()> {
        let code = match (self.high_surrogate.take(), code) {
            (None, Some(0xD800..0xDC00)) => {
                self.high_surrogate = code;
                return Ok(());
            }
            (Some(high), Some(low @ 0xDC00..0xE000)) => Some(0x10000 + ((high & 0x3FF) << 10) + (low & 0x3FF)),
            (Some(_), _) => None,
            (None, code) => code.filter(|code| *code != 0),
        };
        let c = code.and_then(char::from_u32).ok_or_else(|| syntax_error("invalid Unicode escape"))?;
        self.bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
        Ok(())
    }

    fn finish(self) -> Result<String> {
        if self.high_surrogate.is_some() {
            return Err(syntax_error("invalid Unicode surrogate pair"));
        }
        let text = String::from_utf8(self.bytes).ok().filter(|text| !text.contains('\0'));
        text.ok_or_else(|| SqlState::INVALID_ENCODING.error("invalid byte sequence for encoding \"UTF8\""))
    }
}

/// The text of `E'…'`.
fn unescape(raw: &str) -> Result<String> {
    let mut rest = raw.as_bytes();
    let mut out = Unescaped::default();
    while let Some(byte) = rest.split_off_first() {
        if *byte != b'\\' {
            out.bytes.push(*byte);
        } else if let Some(octal) = take_digits(&mut rest, 8, 1, 3) {
            out.bytes.push(octal as u8);
        } else {
            match rest.split_off_first().copied().unwrap_or(b'\\') {
                b'u' => out.push_code(take_digits(&mut rest, 16, 4, 4))?,
                b'U' => out.push_code(take_digits(&mut rest, 16, 8, 8))?,
                b'x' => out.bytes.push(take_digits(&mut rest, 16, 1, 2).map_or(b'x', |code| code as u8)),
                other => out
                    .bytes
                    .push(b"bfnrt".iter().position(|it| *it == other).map_or(other, |at| b"\x08\x0C\n\r\t"[at])),
            }
        }
    }
    out.finish()
}

/// The text of `U&'…'` or `U&"…"`.
fn unescape_unicode(raw: &str, escape: u8) -> Result<String> {
    let mut rest = raw.as_bytes();
    let mut out = Unescaped::default();
    while let Some(byte) = rest.split_off_first() {
        match rest.first() {
            _ if *byte != escape => out.bytes.push(*byte),
            Some(next) if *next == escape => out.bytes.extend(rest.split_off_first()),
            Some(b'+') => {
                rest = &rest[1..];
                out.push_code(take_digits(&mut rest, 16, 6, 6))?;
            }
            _ => out.push_code(take_digits(&mut rest, 16, 4, 4))?,
        }
    }
    out.finish()
}

impl<'a> Lexer<'a> {
    pub fn new(sql: &'a str, at: usize) -> Self {
        Self { sql, at, literals: 0 }
    }

    fn byte(&self, ahead: usize) -> u8 {
        self.sql.as_bytes().get(self.at + ahead).copied().unwrap_or(0)
    }

    fn take_while(&mut self, is_part: impl Fn(u8) -> bool) -> &'a str {
        let rest = &self.sql[self.at..];
        let length = rest.bytes().position(|byte| !is_part(byte)).unwrap_or(rest.len());
        self.at += length;
        &rest[..length]
    }

    fn skip_blanks(&mut self) -> Result<()> {
        loop {
            match [self.byte(0), self.byte(1)] {
                [b' ' | b'\t' | b'\n' | b'\r' | 0x0B | 0x0C, _] => self.at += 1,
                [b'-', b'-'] => _ = self.take_while(|byte| byte != b'\n' && byte != b'\r'),
                [b'/', b'*'] => self.skip_comment()?,
                _ => return Ok(()),
            }
        }
    }

    fn skip_comment(&mut self) -> Result<()> {
        let start = self.at;
        let mut depth = 0;
        while self.at < self.sql.len() {
            let change = match &[self.byte(0), self.byte(1)] {
                b"/*" => 1,
                b"*/" => -1,
                _ => 0,
            };
            depth += change;
            self.at += if change == 0 { 1 } else { 2 };
            if depth == 0 {
                return Ok(());
            }
        }
        Err(located(syntax_error("unterminated /* comment"), self.sql, start))
    }

    /// Reads from an opening quote to after its closing one. Backslashes are kept.
    fn quoted(&mut self, has_backslashes: bool) -> Result<Cow<'a, str>> {
        let quote = self.byte(0);
        let mut text = Cow::Borrowed("");
        loop {
            self.at += 1;
            let start = self.at;
            while self.byte(0) != quote {
                if self.at >= self.sql.len() {
                    return Err(syntax_error(if quote == b'"' {
                        "unterminated quoted identifier"
                    } else {
                        "unterminated quoted string"
                    }));
                }
                self.at += 1 + usize::from(has_backslashes && self.byte(0) == b'\\');
            }
            self.at += 1;
            let is_doubled = self.byte(0) == quote;
            text += &self.sql[start..self.at - usize::from(!is_doubled)];
            if !is_doubled {
                // Strings with a line's end between them are one.
                let end = self.at;
                let is_continued = self.take_while(|byte| byte.is_ascii_whitespace()).contains('\n');
                if !(is_continued && quote == b'\'' && self.byte(0) == quote) {
                    self.at = end;
                    return Ok(text);
                }
            }
        }
    }

    fn unicode_quoted(&mut self) -> Result<Cow<'a, str>> {
        self.at += 1;
        let raw = self.quoted(false)?;
        let rest = self.sql[self.at..].trim_ascii_start();
        let mut escape = b'\\';
        if rest.get(..7).is_some_and(|word| word.eq_ignore_ascii_case("uescape")) {
            let clause = rest[7..].trim_ascii_start();
            let [b'\'', given @ ..0x80, b'\'', ..] = clause.as_bytes() else {
                return Err(syntax_error("invalid UESCAPE"));
            };
            escape = *given;
            self.at = self.sql.len() - clause.len() + 3;
        }
        unescape_unicode(&raw, escape).map(Cow::Owned)
    }

    fn literal(&mut self, kind: LiteralKind, text: impl Into<Cow<'a, str>>) -> (Kind, Cow<'a, str>) {
        self.literals += 1;
        (Kind::Literal(kind, self.literals - 1), text.into())
    }

    fn digits(&mut self) {
        while self.byte(0).is_ascii_digit() {
            self.at += 1 + usize::from(self.byte(1) == b'_' && self.byte(2).is_ascii_digit());
        }
    }

    fn number(&mut self) -> Result<(Kind, Cow<'a, str>)> {
        if [self.byte(0), self.byte(1)] == *b"0x" && self.byte(2).is_ascii_hexdigit() {
            self.at += 2;
            let bits = bits_of_hex(self.take_while(|byte| byte.is_ascii_hexdigit()))?;
            return Ok(self.literal(LiteralKind::Bits, bits));
        }
        let start = self.at;
        self.digits();
        if self.byte(0) == b'.' && self.byte(1) != b'.' {
            self.at += 1;
            self.digits();
        }
        let signed = usize::from(b"+-".contains(&self.byte(1)));
        if self.byte(0).eq_ignore_ascii_case(&b'e') && self.byte(1 + signed).is_ascii_digit() {
            self.at += 1 + signed;
            self.digits();
        }
        let written = &self.sql[start..self.at];
        let text: Cow<'a, str> = if written.contains('_') { written.replace('_', "").into() } else { written.into() };
        let kind = match text.parse::<i64>() {
            Ok(..=0x7FFF_FFFF) => LiteralKind::Int,
            Ok(_) => LiteralKind::BigInt,
            Err(_) => LiteralKind::Decimal,
        };
        Ok(self.literal(kind, text))
    }

    fn dollar(&mut self) -> Result<(Kind, Cow<'a, str>)> {
        let start = self.at;
        self.at += 1;
        if self.byte(0).is_ascii_digit() {
            let digits = self.take_while(|byte| byte.is_ascii_digit());
            return match digits.parse::<usize>() {
                Ok(number @ 1..=PARAMETERS_MAX) => Ok((Kind::Parameter(number - 1), digits.into())),
                _ => Err(SqlState::UNDEFINED_PARAMETER
                    .error(format_args!("parameters are numbered from $1 to ${PARAMETERS_MAX}"))),
            };
        }
        self.take_while(|byte| is_word_part(byte) && byte != b'$');
        if self.byte(0) != b'$' {
            return Err(syntax_error("unexpected \"$\""));
        }
        let (tag, rest) = self.sql[start..].split_at(self.at + 1 - start);
        let length = rest.find(tag).ok_or_else(|| syntax_error("unterminated dollar-quoted string"))?;
        self.at += 1 + length + tag.len();
        Ok(self.literal(LiteralKind::String, &rest[..length]))
    }

    fn operator(&mut self) -> (Kind, Cow<'a, str>) {
        /// Longer than any operator, so that a long run of signs takes linear time.
        const LOOK_AHEAD: usize = 8;
        let rest = &self.sql[self.at..];
        let starts_comment = |at: usize| rest[at..].starts_with("--") || rest[at..].starts_with("/*");
        let run = rest.bytes().take(LOOK_AHEAD).enumerate();
        let mut text = &rest[..run.take_while(|(at, byte)| is_operator_part(*byte) && !starts_comment(*at)).count()];
        // PostgreSQL would keep the sign of `!=-1` or `2^-1` as part of an operator, but has no such operator.
        while text.len() > 1 && text.ends_with(['+', '-']) && text != "#-" {
            text = &text[..text.len() - 1];
        }
        self.at += text.len();
        (Kind::Operator, text.into())
    }

    fn word(&mut self) -> Result<(Kind, Cow<'a, str>)> {
        let word = self.take_while(is_word_part);
        let prefix = if let [letter] = word.as_bytes() { letter.to_ascii_lowercase() } else { 0 };
        let (kind, text) = match [prefix, self.byte(0), self.byte(1)] {
            [b'e', b'\'', _] => (LiteralKind::String, unescape(&self.quoted(true)?)?.into()),
            [b'n', b'\'', _] => (LiteralKind::String, self.quoted(false)?),
            [b'b', b'\'', _] => (LiteralKind::Bits, self.quoted(false)?),
            [b'x', b'\'', _] => (LiteralKind::Bits, bits_of_hex(&self.quoted(false)?)?.into()),
            [b'u', b'&', b'\''] => (LiteralKind::String, self.unicode_quoted()?),
            [b'u', b'&', b'"'] => return Ok((Kind::QuotedName, self.unicode_quoted()?)),
            _ => return Ok((Kind::Word, word.into())),
        };
        Ok(self.literal(kind, text))
    }

    fn token(&mut self) -> Result<(Kind, Cow<'a, str>)> {
        match [self.byte(0), self.byte(1)] {
            _ if self.at >= self.sql.len() => Ok((Kind::End, "".into())),
            [first, _] if is_word_start(first) => self.word(),
            [b'0'..=b'9', _] | [b'.', b'0'..=b'9'] => self.number(),
            [b'\'', _] => self.quoted(false).map(|text| self.literal(LiteralKind::String, text)),
            [b'"', _] => match self.quoted(false)? {
                name if name.is_empty() => Err(syntax_error("zero-length delimited identifier")),
                name => Ok((Kind::QuotedName, name)),
            },
            [b'$', _] => self.dollar(),
            [first, _] if is_operator_part(first) => Ok(self.operator()),
            pair => {
                let start = self.at;
                self.at += if matches!(&pair, b"::" | b":=") { 2 } else { 1 };
                Ok((Kind::Punctuation, self.sql[start..self.at].into()))
            }
        }
    }

    pub fn next(&mut self) -> Result<Token<'a>, Error> {
        self.skip_blanks()?;
        let start = self.at;
        let (kind, text) = self.token().map_err(|error| located(error, self.sql, start))?;
        Ok(Token { kind, text, start, end: self.at })
    }
}

//! `to_char` of numbers, and `to_number`, as under locale C.

use windrow_codec::Result;
use windrow_syntax::syntax_error;
use windrow_values::{Datum, Numeric};

use super::{Piece, in_case_of, ordinal_suffix, pieces, roman};
use crate::scalar::ok;

const KEYS: &[&str] =
    &["9", "0", ".", ",", "D", "G", "EEEE", "FM", "L", "MI", "PL", "PR", "RN", "SG", "S", "TH", "V", "B", "C"];

struct Template<'a> {
    pieces: Vec<Piece<'a>>,
    /// Digits before the point, with those after a V, and after the point.
    whole: usize,
    fraction: usize,
    /// The power of ten that a V multiplies by.
    shift: usize,
    /// The first and the last digit that is a `0`, and so shown even if it is a zero.
    zeros: Option<(usize, usize)>,
}

impl<'a> Template<'a> {
    fn new(text: &'a str) -> Result<Self> {
        let mut template = Self { pieces: pieces(text, KEYS), whole: 0, fraction: 0, shift: 0, zeros: None };
        let mut mark = None;
        for piece in &template.pieces {
            match piece {
                Piece::Key(key @ ("9" | "0"), _) => {
                    let place = template.whole + template.fraction;
                    if *key == "0" {
                        template.zeros = Some((template.zeros.map_or(place, |(first, _)| first), place));
                    }
                    template.shift += usize::from(mark == Some("V"));
                    *if matches!(mark, Some("." | "D")) { &mut template.fraction } else { &mut template.whole } += 1;
                }
                Piece::Key("." | "D" | "V", _) if mark.is_some() => {
                    return Err(syntax_error("a template has one decimal point or V at most"));
                }
                Piece::Key(key @ ("." | "D" | "V"), _) => mark = Some(*key),
                _ => {}
            }
        }
        let signs = template
            .pieces
            .iter()
            .filter(|piece| matches!(piece, Piece::Key("S" | "MI" | "PL" | "SG" | "PR", _)))
            .count();
        if signs > 1 && (template.has("S") || template.has("PR")) {
            return Err(syntax_error("S and PR go with no other sign in a template"));
        }
        Ok(template)
    }

    fn has(&self, key: &str) -> bool {
        self.pieces.iter().any(|piece| matches!(piece, Piece::Key(own, _) if *own == key))
    }

    fn scientific(&self, number: &Numeric) -> Result<String> {
        if !number.is_finite() {
            return Ok(format!(" {}.{}", "#".repeat(self.whole), "#".repeat(self.fraction + 4)));
        }
        let exponent = if number.is_zero() { 0 } else { number.exponent() };
        let mantissa = number.multiply(&Numeric::parse(&format!("1e{}", -exponent))?)?.round(self.fraction as i64)?;
        Ok(format!("{}{mantissa}e{exponent:+03}", if number.sign() < 0 { "" } else { " " }))
    }
}

pub fn to_char(value: &Datum, text: &str) -> Result<Datum> {
    let mut template = Template::new(text)?;
    let number = match value {
        Datum::Real(_) | Datum::Double(_) if value.float().is_finite() && !template.has("EEEE") => {
            // A float shows no more digits than it has.
            let significant: usize = if matches!(value, Datum::Real(_)) { 6 } else { 15 };
            template.fraction =
                template.fraction.min(significant.saturating_sub(format!("{:.0}", value.float().abs()).len()));
            Numeric::parse(&format!("{:.*}", template.fraction + template.shift, value.float()))?
        }
        Datum::Real(_) | Datum::Double(_) => Numeric::of_float(value.float(), 17),
        _ => value.numeric(),
    };
    let fills = !template.has("FM");
    if template.has("EEEE") {
        return ok(template.scientific(&number)?);
    }
    let number =
        number.multiply(&Numeric::parse(&format!("1e{}", template.shift))?)?.round(template.fraction as i64)?;
    let is_negative = number.sign() < 0;
    let digits = number.abs().to_string();
    let (whole, fraction) = digits.split_once('.').unwrap_or((&digits, ""));
    let has_point = template.has(".") || template.has("D");
    let whole = if whole == "0" && has_point && template.fraction > 0 && template.whole > 0 { "" } else { whole };
    let overflows = whole.len() > template.whole || matches!(number, Numeric::Infinity { .. });
    let all: Vec<_> = match overflows {
        true => vec!['#'; template.whole + template.fraction],
        false => format!("{whole:0>0$}{fraction}", template.whole).chars().collect(),
    };
    let blanks = if overflows {
        0
    } else {
        (template.whole - whole.len()).min(template.zeros.map_or(usize::MAX, |(first, _)| first))
    };
    let significant = all
        .iter()
        .rposition(|digit| *digit != '0')
        .max(template.zeros.map(|(_, last)| last))
        .map_or(0, |last| last + 1);
    let shown = if fills { all.len() } else { significant.max(template.whole) };
    let is_digit = |piece: &Piece<'_>| matches!(piece, Piece::Key("9" | "0" | "." | "D", _));
    let last_digit = template.pieces.iter().rposition(is_digit);
    let is_sign_after = template.pieces.iter().position(|piece| matches!(piece, Piece::Key("S", _))) > last_digit;
    let space = if fills { " " } else { "" };
    let sign = if is_negative { "-" } else { "+" };
    // What stands right before the first digit, and right after the last.
    let (before, after) = match () {
        () if template.has("S") => {
            if is_sign_after {
                ("", sign)
            } else {
                (sign, "")
            }
        }
        () if template.has("PR") => {
            if is_negative {
                ("<", ">")
            } else {
                (space, space)
            }
        }
        () if template.has("MI") || template.has("SG") => ("", ""),
        () => (if is_negative { "-" } else { space }, ""),
    };
    let mut before = Some(before);
    let mut out = String::new();
    let mut place = 0;
    for (at, piece) in template.pieces.iter().enumerate() {
        match *piece {
            Piece::Char { c, .. } => out.push(c),
            Piece::Key("9" | "0", _) => {
                if place < blanks {
                    out.push_str(space);
                } else if place < shown {
                    out.extend(before.take());
                    out.extend(all.get(place));
                }
                place += 1;
            }
            Piece::Key("." | "D", _) if template.fraction == 0 => {}
            Piece::Key("." | "D", _) => {
                out.extend(before.take());
                // With no other digit to show, a zero stands before the point.
                out.push_str(if shown <= blanks && template.whole > 0 { "0." } else { "." });
            }
            Piece::Key("," | "G", _) => out.push_str(if before.is_none() { "," } else { space }),
            Piece::Key("L", _) => out.push(' '),
            Piece::Key("MI", _) => out.push_str(if is_negative { "-" } else { space }),
            Piece::Key("PL", _) => out.push_str(if is_negative { space } else { "+" }),
            Piece::Key("SG", _) => out.push_str(sign),
            Piece::Key("TH", written) if !is_negative && !overflows && !has_point => {
                out += &ordinal_suffix(whole, written)
            }
            Piece::Key("RN", written) => {
                let numeral = number.to_i64().filter(|number| (1..4000).contains(number)).map_or("#".repeat(15), roman);
                out += &format!("{:>1$}", in_case_of(&numeral, written), if fills { 15 } else { 0 });
            }
            Piece::Key(..) => {}
        }
        if Some(at) == last_digit {
            out.push_str(after);
        }
    }
    ok(out)
}

pub fn to_number(text: &str, template: &str) -> Result<Datum> {
    let template = Template::new(template)?;
    if template.pieces.is_empty() {
        return ok(Datum::Null);
    } else if template.has("RN") || template.has("EEEE") {
        return Err(windrow_values::unsupported("reading a number with RN or EEEE"));
    }
    let mut chars = text.chars().peekable();
    let mut digits = String::new();
    let mut is_negative = false;
    let is_data = |c: &char| c.is_ascii_digit() || "+-.,".contains(*c);
    for piece in &template.pieces {
        match piece {
            Piece::Key("9" | "0" | "." | "D", _) => {
                chars.next_if_eq(&' ');
                if digits.is_empty() {
                    is_negative |= chars.next_if(|c| "+-<".contains(*c)).is_some_and(|sign| sign != '+');
                }
                let places = digits.split_once('.').map(|(_, fraction)| fraction.len());
                let takes_point = places.is_none() && (template.has(".") || template.has("D"));
                digits.extend(
                    chars.next().filter(|c| {
                        c.is_ascii_digit() && places != Some(template.fraction) || *c == '.' && takes_point
                    }),
                );
                is_negative |=
                    ["S", "MI", "PL", "SG"].iter().any(|key| template.has(key)) && chars.peek() == Some(&'-');
            }
            Piece::Key("," | "G", _) => _ = chars.next_if_eq(&','),
            Piece::Key("MI" | "PL" | "SG", _) => {
                is_negative |= chars.next_if(|c| !is_data(c) || "+-".contains(*c)) == Some('-')
            }
            Piece::Key("L", _) => _ = chars.next_if(|c| !is_data(c)),
            Piece::Key("TH", _) => (0..2).for_each(|_| _ = chars.next_if(|c| !is_data(c))),
            Piece::Key(..) => {}
            Piece::Char { .. } => _ = chars.next(),
        }
    }
    let number = Numeric::parse(if digits.is_empty() { " " } else { &digits })?;
    let number = if template.shift > 0 {
        number.multiply(&Numeric::from(10).power(&(-(template.shift as i64)).into())?)?
    } else {
        number
    };
    ok(if is_negative { number.negate() } else { number })
}

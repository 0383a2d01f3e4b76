//! Arrays, and their text.

use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};

use crate::{Datum, Zone, state};

/// The most elements that an array may have, and the most dimensions.
pub const ELEMENTS_MAX: usize = 1 << 22;
pub const DIMENSIONS_MAX: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dimension {
    pub lower: i32,
    pub length: usize,
}

impl Dimension {
    pub fn upper(self) -> i64 {
        i64::from(self.lower) + self.length as i64 - 1
    }
}

#[derive(Clone, Debug)]
pub struct Array {
    /// An empty array has none.
    pub dimensions: Vec<Dimension>,
    /// The last subscript varies fastest.
    pub items: Vec<Datum>,
    /// An `int2vector` or `oidvector`, whose text is its elements with spaces between.
    pub is_vector: bool,
}

pub fn check_size(elements: usize) -> Result<()> {
    match elements {
        ..=ELEMENTS_MAX => Ok(()),
        _ => Err(SqlState::LIMIT_EXCEEDED.error(format_args!("an array has at most {ELEMENTS_MAX} elements"))),
    }
}

impl Array {
    pub const EMPTY: Self = Self { dimensions: Vec::new(), items: Vec::new(), is_vector: false };

    pub fn new(dimensions: Vec<Dimension>, items: Vec<Datum>) -> Result<Self> {
        check_size(items.len())?;
        if dimensions.len() > DIMENSIONS_MAX || dimensions.iter().any(|it| it.upper() >= i32::MAX.into()) {
            let limit = format!("an array has at most {DIMENSIONS_MAX} dimensions, and subscripts of 32 bits");
            return Err(SqlState::LIMIT_EXCEEDED.error(limit));
        }
        Ok(if items.is_empty() { Self::EMPTY } else { Self { dimensions, items, is_vector: false } })
    }

    /// An array of one dimension that starts at 1.
    pub fn list(items: Vec<Datum>) -> Self {
        let dimensions = Vec::from_iter((!items.is_empty()).then_some(Dimension { lower: 1, length: items.len() }));
        Self { dimensions, items, is_vector: false }
    }

    pub fn vector(items: Vec<Datum>) -> Self {
        Self { dimensions: vec![Dimension { lower: 0, length: items.len() }], items, is_vector: true }
    }

    /// The array with one more dimension, whose slices are `arrays`.
    pub fn stack(arrays: &[Datum]) -> Result<Self> {
        let Some(first) = arrays.first().map(Datum::array) else { return Ok(Self::EMPTY) };
        if arrays.iter().any(|array| array.array().dimensions != first.dimensions) {
            return Err(
                state::ARRAY_SUBSCRIPT.error("the arrays in a multidimensional array must have matching dimensions")
            );
        }
        check_size(arrays.len() * first.items.len())?;
        let dimensions = [&[Dimension { lower: 1, length: arrays.len() }], &first.dimensions[..]].concat();
        Self::new(dimensions, arrays.iter().flat_map(|array| array.array().items.iter().cloned()).collect())
    }

    /// The array of the same shape with each element converted.
    pub fn map(&self, convert: impl FnMut(&Datum) -> Result<Datum>) -> Result<Self> {
        Self::new(self.dimensions.clone(), self.items.iter().map(convert).collect::<Result<_>>()?)
    }

    /// The position in `items` of the element with these subscripts.
    pub fn position(&self, subscripts: &[i64]) -> Option<usize> {
        let step = |so_far: usize, (dimension, subscript): (&Dimension, &i64)| {
            let offset = usize::try_from(subscript - i64::from(dimension.lower)).ok()?;
            (offset < dimension.length).then(|| so_far * dimension.length + offset)
        };
        self.dimensions.iter().zip(subscripts).try_fold(0, step).filter(|_| subscripts.len() == self.dimensions.len())
    }

    /// Writes the elements between `brackets`, with a pair for each level.
    pub(crate) fn write_nested(&self, brackets: [char; 2], out: &mut String, write: impl Fn(&Datum, &mut String)) {
        let sizes = self.dimensions.iter().skip(1).rev().scan(1, |size, dimension| {
            *size *= dimension.length;
            Some(*size)
        });
        let sizes: Vec<_> = sizes.collect();
        out.push(brackets[0]);
        for (place, item) in self.items.iter().enumerate() {
            out.push_str(if place == 0 { "" } else { "," });
            out.extend(sizes.iter().filter(|size| place % **size == 0).map(|_| brackets[0]));
            write(item, out);
            out.extend(sizes.iter().filter(|size| (place + 1) % **size == 0).map(|_| brackets[1]));
        }
        out.push(brackets[1]);
    }

    /// The bounds as `array_dims` gives them.
    pub fn bounds_text(&self) -> String {
        self.dimensions.iter().map(|it| format!("[{}:{}]", it.lower, it.upper())).collect()
    }

    pub(crate) fn write_text(&self, zone: Zone, out: &mut String) {
        if self.is_vector {
            return out.push_str(&Vec::from_iter(self.items.iter().map(|item| item.to_text(zone))).join(" "));
        } else if self.dimensions.iter().any(|dimension| dimension.lower != 1) {
            out.extend([&self.bounds_text(), "="]);
        }
        let is_special = |c: char| c.is_ascii_whitespace() || "{},\"\\\x0B".contains(c);
        self.write_nested(['{', '}'], out, |item, out| match item.to_text(zone) {
            _ if item.is_null() => out.push_str("NULL"),
            text if text.is_empty() || text.eq_ignore_ascii_case("null") || text.contains(is_special) => {
                out.extend(["\"", &text.replace('\\', "\\\\").replace('"', "\\\""), "\""]);
            }
            text => out.push_str(&text),
        });
    }

    /// Parses a literal such as `{a,NULL,"b c"}` or `[0:1]={1,2}`.
    pub(crate) fn parse(text: &str, element: &dyn Fn(&str) -> Result<Datum>) -> Result<Self> {
        let mut reader = Reader { text, rest: text.trim_ascii(), element, items: Vec::new() };
        let mut declared = Vec::new();
        while reader.eat('[') {
            let (bounds, rest) = reader.rest.split_once(']').ok_or_else(|| reader.malformed())?;
            let (lower, upper) = bounds.split_once(':').unwrap_or(("1", bounds));
            let (Ok(lower), Ok(upper)) = (lower.parse::<i32>(), upper.parse::<i32>()) else {
                return Err(reader.malformed());
            };
            declared.push(Dimension { lower, length: (i64::from(upper) - i64::from(lower) + 1).max(0) as usize });
            reader.rest = rest;
        }
        if !(declared.is_empty() || reader.eat('=')) || !reader.eat('{') {
            return Err(reader.malformed());
        }
        let lengths = reader.level(1)?;
        let is_as_declared = declared.iter().map(|it| it.length).eq(lengths.iter().copied());
        if !reader.rest.is_empty() || !declared.is_empty() && !is_as_declared {
            return Err(reader.malformed());
        }
        let counted = lengths.into_iter().map(|length| Dimension { lower: 1, length }).collect();
        Self::new(if declared.is_empty() { counted } else { declared }, reader.items)
    }
}

struct Reader<'a> {
    text: &'a str,
    rest: &'a str,
    element: &'a dyn Fn(&str) -> Result<Datum>,
    items: Vec<Datum>,
}

impl Reader<'_> {
    fn malformed(&self) -> Error {
        SqlState::INVALID_TEXT.error(format_args!("malformed array literal: {}", quoted(self.text)))
    }

    fn eat(&mut self, wanted: char) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(wanted).map(|rest| self.rest = rest).is_some()
    }

    /// Reads from after a `{` to after its `}`, and returns the length of each dimension within.
    fn level(&mut self, depth: usize) -> Result<Vec<usize>> {
        if depth > DIMENSIONS_MAX {
            return Err(
                SqlState::LIMIT_EXCEEDED.error(format_args!("an array has at most {DIMENSIONS_MAX} dimensions"))
            );
        } else if self.eat('}') {
            return Ok(vec![0]);
        }
        let mut shape = None;
        for count in 1.. {
            let inner = if self.eat('{') { self.level(depth + 1)? } else { self.item().map(|()| Vec::new())? };
            if *shape.get_or_insert_with(|| inner.clone()) != inner {
                break;
            } else if self.eat('}') {
                return Ok([vec![count], inner].concat());
            } else if !self.eat(',') {
                break;
            }
        }
        Err(self.malformed())
    }

    fn item(&mut self) -> Result<()> {
        let is_quoted = self.eat('"');
        let mut chars = self.rest.chars();
        let mut text = String::new();
        // Spaces that end a bare element are dropped, unless they are escaped.
        let mut kept = 0;
        self.rest = loop {
            match (chars.as_str(), chars.next()) {
                (_, Some('\\')) => {
                    text.push(chars.next().ok_or_else(|| self.malformed())?);
                    kept = text.len();
                }
                (_, Some('"')) if is_quoted => break chars.as_str(),
                (rest, Some(',' | '}')) if !is_quoted && !text.is_empty() => break rest,
                (_, Some('"' | '{' | '}' | ',')) if !is_quoted => return Err(self.malformed()),
                (_, next) => text.push(next.ok_or_else(|| self.malformed())?),
            }
        };
        let text = if is_quoted { &text } else { &text[..text.trim_ascii_end().len().max(kept)] };
        let is_null = !is_quoted && kept == 0 && text.eq_ignore_ascii_case("null");
        self.items.push(if is_null { Datum::Null } else { (self.element)(text)? });
        check_size(self.items.len())
    }
}

#[cfg(test)]
mod tests {
    use crate::{Clock, Datum, Type, Zone};

    #[test]
    fn arrays_survive_as_text_and_damage_is_refused() {
        let parse = |text| Datum::parse(text, &Type::Text.array(), Clock::default());
        for text in ["{}", r#"{"a b",NULL,"NULL","","\"\\,é",7}"#, "{{a,b},{c,d}}", "[0:1][2:2]={{a},{b}}"] {
            assert_eq!(parse(text).unwrap().to_text(Zone::Utc), text);
        }
        assert_eq!(parse("{ a , b\\  }").unwrap().to_text(Zone::Utc), "{a,\"b \"}");
        for text in ["a", "{a,}", "{,}", "{\"a}", "{\"a\"b}", "{{1},2}", "{{1},{2,3}}", "{a\\}", "[1:3]={a}", "{a}b"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}

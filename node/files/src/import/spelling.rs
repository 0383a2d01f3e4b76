//! Reading a value that is not spelled as SQL would spell it.

use windrow_codec::scbf::{CellsBuilder, Kind};
use windrow_codec::text::parse_number;
use windrow_codec::{Result, Value};

use super::dates::{self, Convention};
use super::numbers::{self, Mark};

const NULLS: [&str; 8] = ["na", "n/a", "#n/a", "<na>", "null", "none", "nil", "\\n"];
/// Words for false, then for true. `CERTAIN` ones can only be booleans; `LIKELY` ones are if a column has both values.
const CERTAIN: [&str; 2] = ["false falsch faux falso onwaar", "true wahr vrai verdadero verdadeiro vero waar"];
const LIKELY: [&str; 2] = ["no n f off nein non nee", "yes y t on ja oui si sí sì"];

pub fn is_null(text: &str) -> bool {
    text.is_empty() || NULLS.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// Reads a word as a boolean. Returns its value, and whether the word can only be a boolean.
pub fn boolean(text: &str) -> Option<(bool, bool)> {
    let lower = Some(text).filter(|text| text.len() <= 10)?.to_lowercase();
    let among = |lists: [&str; 2]| lists.iter().position(|words| words.split(' ').any(|word| word == lower));
    among(CERTAIN).map(|truth| (truth == 1, true)).or(among(LIKELY).map(|truth| (truth == 1, false)))
}

pub fn is_number(kind: Kind) -> bool {
    matches!(kind, Kind::SmallInt | Kind::Int | Kind::BigInt | Kind::Real | Kind::Double | Kind::Numeric { .. })
}

/// How one column of one file is written. What is not known is not guessed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Spelling {
    pub mark: Option<Mark>,
    pub dates: Convention,
}

/// Adds a number in plain digits. An integer may end in `.0`.
pub fn push_number(builder: &mut CellsBuilder, digits: &str) -> Result<()> {
    builder.push_text(digits).or_else(|error| match parse_number(digits) {
        Ok(exact @ (Value::Int(_) | Value::Numeric(..))) => builder.push(&exact).map_err(|_| error),
        _ => Err(error),
    })
}

impl Spelling {
    /// Adds `text` to a column that is not text. `None` if it is in no form that we know.
    #[cold]
    pub fn push(self, builder: &mut CellsBuilder, kind: Kind, text: &str) -> Option<Result<()>> {
        Some(match kind {
            Kind::Boolean => builder.push(&boolean(text)?.0.into()),
            Kind::Date | Kind::Timestamp { .. }
                if text.len() == 8 && text.bytes().all(|byte| byte.is_ascii_digit()) =>
            {
                builder.push_text(&format!("{}-{}-{}", &text[..4], &text[4..6], &text[6..]))
            }
            Kind::Date | Kind::Timestamp { .. } => builder.push_text(&dates::iso(text, self.dates)?),
            _ if is_number(kind) => {
                let mark = self.mark.or((!text.contains(['.', ','])).then_some(Mark::Point))?;
                push_number(builder, &numbers::plain(text, mark)?)
            }
            _ => return None,
        })
    }
}

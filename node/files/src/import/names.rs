//! Column names: made from a header, matched against one, and written into SQL.

use anyhow::{Result, bail};
use windrow_codec::scbf::Field;
use windrow_codec::text::quoted;

/// Bytes of a header that a new column's name keeps.
const NAME_BYTES_MAX: usize = 63;

/// Words that cannot name a column in a query unless they are quoted.
const RESERVED: &str = "all and any array as asc between both by case cast check column constraint create cross \
    current_catalog current_date current_time current_timestamp current_user default desc distinct else end except \
    exists false fetch for foreign from full group having in inner intersect interval into is join lateral leading \
    left like limit localtime localtimestamp natural not null offset on or order outer primary references returning \
    right select session_user some table then to top trailing true union unique user using values when where window with";

/// Normalizes a name: lower case, with one underscore for each run of anything but letters and digits.
fn plain(name: &str) -> String {
    let lower = name.to_lowercase();
    let mut plain =
        lower.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_");
    plain.truncate(plain.floor_char_boundary(NAME_BYTES_MAX));
    if plain.starts_with(char::is_numeric) {
        plain.insert(0, '_');
    } else if RESERVED.split(' ').any(|word| word == plain) {
        plain.push('_');
    }
    plain
}

/// Makes distinct column names, which need no quoting, from a header.
pub fn plain_names(header: &[String]) -> Vec<String> {
    let mut names = Vec::new();
    for (place, name) in (1..).zip(header) {
        let stem = Some(plain(name)).filter(|stem| !stem.is_empty()).unwrap_or_else(|| format!("column_{place}"));
        let numbered = (2..).map(|number| format!("{stem}_{number}"));
        names.extend(std::iter::once(stem.clone()).chain(numbered).find(|name| !names.contains(name)));
    }
    names
}

/// Spells a name as a SQL identifier, quoted if necessary.
pub fn identifier(name: &str) -> String {
    if !name.is_empty() && name.is_ascii() && plain(name) == name {
        name.into()
    } else {
        format!("\"{}\"", name.replace('"', "\"\""))
    }
}

/// The column that each name of `header` means: the one spelled so, or else the only one that
/// differs in nothing but letter case and spacing.
pub fn match_columns(header: &[String], columns: &[Field]) -> Result<Vec<Field>> {
    let mut matched = Vec::<Field>::new();
    for (name, made) in header.iter().zip(plain_names(header)) {
        let mut alike: Vec<_> = columns.iter().filter(|column| plain(&column.name) == made).collect();
        if alike.is_empty() {
            alike.extend(columns.iter().filter(|column| plain(&column.name).replace('_', "") == made.replace('_', "")));
        }
        let exact = columns.iter().find(|column| column.name == *name && !matched.contains(column));
        let only_alike = if alike.len() == 1 { Some(alike[0]) } else { None };
        let Some(column) = exact.or(only_alike).filter(|column| !matched.contains(column)) else {
            let names = columns.iter().map(|column| identifier(&column.name)).collect::<Vec<_>>().join(", ");
            bail!("{} matches no column of the table, or is named twice; the table has {names}", quoted(name));
        };
        matched.push(column.clone());
    }
    Ok(matched)
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_need_no_quoting_and_are_distinct() {
        let header = ["Organization Name", " ID ", "id", "", "2024 (€)", "Order", "a\"; DROP"].map(String::from);
        assert_eq!(
            super::plain_names(&header),
            ["organization_name", "id", "id_2", "column_4", "_2024", "order_", "a_drop"]
        );
    }
}

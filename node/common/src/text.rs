//! Helpers for the text of errors and logs.

use std::sync::Arc;

/// Bytes of a statement that are shown and logged.
const EXCERPT_BYTES_MAX: usize = 1024;

/// The start of a statement, for lists of running queries and for the log.
pub fn excerpt(sql: &str) -> Arc<str> {
    sql[..sql.floor_char_boundary(EXCERPT_BYTES_MAX)].into()
}

/// Joins items as "3", "3 and 5" or "3, 5 and 8". A long list is cut short, and ends with "and N more".
pub fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    const SHOWN_MAX: usize = 12;
    let mut items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    let last = match items.len() {
        0 | 1 => return items.concat(),
        2..=SHOWN_MAX => items.remove(items.len() - 1),
        _ => format!("{} more", items.drain(SHOWN_MAX..).len()),
    };
    format!("{} and {last}", items.join(", "))
}

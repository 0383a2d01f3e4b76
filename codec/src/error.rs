//! The error that a client sees. It keeps its parts from where it arises, across nodes, to the client's protocol.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::SqlState;

/// Prints as its SQLSTATE, a space and its message. Boxed, so that results on hot paths stay small.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error(Box<Parts>);

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Parts {
    state: SqlState,
    message: String,
    diagnostics: Diagnostics,
}

/// The optional fields of PostgreSQL's errors. Other protocols carry only the message, which must do without them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Diagnostics {
    pub detail: Option<String>,
    /// What the client might do about it.
    pub hint: Option<String>,
    /// The position of the error in the client's SQL, in characters counted from 1.
    pub position: Option<usize>,
    /// The schema of the table or the constraint.
    pub schema: Option<String>,
    pub table: Option<String>,
    pub column: Option<String>,
    pub constraint: Option<String>,
}

impl SqlState {
    /// An error with this code.
    #[cold]
    pub fn error(self, message: impl Display) -> Error {
        Error::new(self, &message)
    }
}

impl Error {
    fn new(state: SqlState, message: &dyn Display) -> Self {
        Self(Box::new(Parts { state, message: message.to_string(), diagnostics: Diagnostics::default() }))
    }

    pub fn state(&self) -> SqlState {
        self.0.state
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    #[doc(hidden)]
    pub fn diagnostics(&self) -> &Diagnostics {
        &self.0.diagnostics
    }

    /// Overwrites each diagnostic field that is set in `more`.
    #[cold]
    #[doc(hidden)]
    pub fn with(mut self, more: Diagnostics) -> Self {
        let own = std::mem::take(&mut self.0.diagnostics);
        self.0.diagnostics = Diagnostics {
            detail: more.detail.or(own.detail),
            hint: more.hint.or(own.hint),
            position: more.position.or(own.position),
            schema: more.schema.or(own.schema),
            table: more.table.or(own.table),
            column: more.column.or(own.column),
            constraint: more.constraint.or(own.constraint),
        };
        self
    }

    /// Says where in the input the error arose, in front of the message.
    #[cold]
    pub fn at(mut self, place: impl Display) -> Self {
        self.0.message = format!("{place}: {}", self.0.message);
        self
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.state().0, self.message())
    }
}

impl std::error::Error for Error {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_keeps_its_fields_through_a_place_and_json() {
        let column = Diagnostics { column: Some("a".into()), ..Diagnostics::default() };
        let table = Diagnostics { table: Some("t".into()), ..Diagnostics::default() };
        let sent = SqlState::NOT_NULL_VIOLATION.error("NULL").with(column).at("row 3").with(table);
        let received: Error = serde_json::from_str(&serde_json::to_string(&sent).unwrap()).unwrap();
        assert_eq!(received.to_string(), "23502 row 3: NULL");
        assert_eq!(received.diagnostics().column.as_deref(), Some("a"));
        assert_eq!(received.diagnostics().table.as_deref(), Some("t"));
        assert!(serde_json::from_str::<SqlState>("\"oops\"").is_err());
    }
}

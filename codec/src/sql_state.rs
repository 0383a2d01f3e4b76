//! The codes of errors.

use std::sync::{Mutex, PoisonError};

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// One of PostgreSQL's five-character error codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SqlState(pub &'static str);

impl SqlState {
    pub const NOTICE: Self = Self("00000");
    pub const WARNING: Self = Self("01000");
    pub const NODE_LOST: Self = Self("08006");
    pub const PROTOCOL_VIOLATION: Self = Self("08P01");
    pub const NOT_SUPPORTED: Self = Self("0A000");
    pub const CARDINALITY: Self = Self("21000");
    pub const DATA_EXCEPTION: Self = Self("22000");
    pub const STRING_TOO_LONG: Self = Self("22001");
    pub const OUT_OF_RANGE: Self = Self("22003");
    pub const INVALID_DATETIME: Self = Self("22007");
    pub const DATETIME_OVERFLOW: Self = Self("22008");
    pub const SEQUENCE_EXHAUSTED: Self = Self("2200H");
    pub const SUBSTRING_ERROR: Self = Self("22011");
    pub const DIVISION_BY_ZERO: Self = Self("22012");
    pub const INVALID_REGEX: Self = Self("2201B");
    pub const INVALID_LOGARITHM: Self = Self("2201E");
    pub const INVALID_POWER: Self = Self("2201F");
    pub const INVALID_LIMIT: Self = Self("2201W");
    pub const INVALID_OFFSET: Self = Self("2201X");
    pub const INVALID_ENCODING: Self = Self("22021");
    pub const INVALID_PARAMETER: Self = Self("22023");
    pub const INVALID_TEXT: Self = Self("22P02");
    pub const INVALID_BINARY: Self = Self("22P03");
    pub const BAD_COPY_DATA: Self = Self("22P04");
    pub const NOT_NULL_VIOLATION: Self = Self("23502");
    pub const FOREIGN_KEY_VIOLATION: Self = Self("23503");
    pub const UNIQUE_VIOLATION: Self = Self("23505");
    pub const CHECK_VIOLATION: Self = Self("23514");
    pub const IN_PROGRESS: Self = Self("25001");
    pub const READ_ONLY: Self = Self("25006");
    pub const NO_TRANSACTION: Self = Self("25P01");
    pub const ABORTED: Self = Self("25P02");
    pub const IDLE_TIMEOUT: Self = Self("25P03");
    pub const UNDEFINED_STATEMENT: Self = Self("26000");
    pub const NOT_LOGGED_IN: Self = Self("28000");
    pub const WRONG_PASSWORD: Self = Self("28P01");
    /// PostgreSQL's `dependent_objects_still_exist`.
    pub const STILL_NEEDED: Self = Self("2BP01");
    pub const UNDEFINED_PORTAL: Self = Self("34000");
    pub const UNDEFINED_SAVEPOINT: Self = Self("3B001");
    pub const INVALID_DATABASE: Self = Self("3D000");
    pub const INVALID_SCHEMA: Self = Self("3F000");
    pub const CONFLICT: Self = Self("40001");
    pub const OUTCOME_UNKNOWN: Self = Self("40003");
    pub const DEADLOCK: Self = Self("40P01");
    pub const NOT_ALLOWED: Self = Self("42501");
    pub const SYNTAX_ERROR: Self = Self("42601");
    pub const INVALID_NAME: Self = Self("42602");
    pub const DUPLICATE_COLUMN: Self = Self("42701");
    pub const AMBIGUOUS_COLUMN: Self = Self("42702");
    pub const UNDEFINED_COLUMN: Self = Self("42703");
    pub const UNDEFINED_OBJECT: Self = Self("42704");
    pub const DUPLICATE_OBJECT: Self = Self("42710");
    pub const GROUPING_ERROR: Self = Self("42803");
    pub const TYPE_MISMATCH: Self = Self("42804");
    pub const WRONG_OBJECT_TYPE: Self = Self("42809");
    pub const INVALID_FOREIGN_KEY: Self = Self("42830");
    pub const UNDEFINED_FUNCTION: Self = Self("42883");
    pub const GENERATED_ALWAYS: Self = Self("428C9");
    pub const UNDEFINED_TABLE: Self = Self("42P01");
    pub const UNDEFINED_PARAMETER: Self = Self("42P02");
    pub const DUPLICATE_PORTAL: Self = Self("42P03");
    pub const DUPLICATE_STATEMENT: Self = Self("42P05");
    pub const DUPLICATE_SCHEMA: Self = Self("42P06");
    pub const DUPLICATE_TABLE: Self = Self("42P07");
    pub const INVALID_REFERENCE: Self = Self("42P10");
    pub const INVALID_TABLE_DEFINITION: Self = Self("42P16");
    pub const OUT_OF_RESOURCES: Self = Self("53000");
    pub const DISK_FULL: Self = Self("53100");
    pub const OUT_OF_MEMORY: Self = Self("53200");
    pub const TOO_MANY_CONNECTIONS: Self = Self("53300");
    pub const LIMIT_EXCEEDED: Self = Self("54000");
    pub const TOO_COMPLEX: Self = Self("54001");
    /// PostgreSQL's `object_not_in_prerequisite_state`.
    pub const NOT_NOW: Self = Self("55000");
    /// PostgreSQL's `cant_change_runtime_param`.
    pub const FIXED_SETTING: Self = Self("55P02");
    pub const LOCK_NOT_AVAILABLE: Self = Self("55P03");
    pub const CANCELLED: Self = Self("57014");
    /// PostgreSQL's `admin_shutdown`.
    pub const DISMISSED: Self = Self("57P01");
    pub const UNAVAILABLE: Self = Self("57P03");
    pub const IO_ERROR: Self = Self("58030");
    pub const SNAPSHOT_TOO_OLD: Self = Self("72000");
    pub const INTERNAL: Self = Self("XX000");
    pub const CORRUPT: Self = Self("XX001");

    /// Parses a code that another node has sent. `None` if it is malformed.
    #[doc(hidden)]
    pub fn parse(code: &str) -> Option<Self> {
        /// Codes are static strings, so each distinct one is leaked, up to this many. We define far fewer.
        const CODES_MAX: usize = 256;
        static CODES: Mutex<Vec<&'static str>> = Mutex::new(Vec::new());

        if code.len() != 5 || !code.bytes().all(|byte| byte.is_ascii_digit() || byte.is_ascii_uppercase()) {
            return None;
        }
        let mut codes = CODES.lock().unwrap_or_else(PoisonError::into_inner);
        match codes.iter().find(|known| **known == code) {
            Some(known) => Some(Self(known)),
            None if codes.len() < CODES_MAX => Some(Self(codes.push_mut(code.to_owned().leak()))),
            None => Some(Self::INTERNAL),
        }
    }
}

impl Serialize for SqlState {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.0)
    }
}

impl<'de> Deserialize<'de> for SqlState {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).ok_or_else(|| D::Error::custom("not a SQLSTATE"))
    }
}

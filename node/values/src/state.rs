//! The SQLSTATEs that only statements raise. The rest are constants of [`SqlState`].

use windrow_codec::SqlState;

pub const NULL_NOT_ALLOWED: SqlState = SqlState("22004");
pub const INVALID_ZONE_OFFSET: SqlState = SqlState("22009");
pub const INVALID_FRAME_OFFSET: SqlState = SqlState("22013");
pub const INVALID_NTILE: SqlState = SqlState("22014");
pub const INTERVAL_OVERFLOW: SqlState = SqlState("22015");
pub const INVALID_NTH_VALUE: SqlState = SqlState("22016");
pub const INVALID_WIDTH_BUCKET: SqlState = SqlState("2201G");
pub const INVALID_ESCAPE: SqlState = SqlState("22025");
pub const ARRAY_SUBSCRIPT: SqlState = SqlState("2202E");
pub const UNTRANSLATABLE: SqlState = SqlState("22P05");
pub const DUPLICATE_ALIAS: SqlState = SqlState("42712");
pub const AMBIGUOUS_FUNCTION: SqlState = SqlState("42725");
pub const CANNOT_COERCE: SqlState = SqlState("42846");
pub const AMBIGUOUS_ALIAS: SqlState = SqlState("42P09");
pub const INDETERMINATE_TYPE: SqlState = SqlState("42P18");
pub const INVALID_OBJECT_DEFINITION: SqlState = SqlState("42P17");
pub const INVALID_RECURSION: SqlState = SqlState("42P19");
pub const WINDOWING_ERROR: SqlState = SqlState("42P20");
pub const TOO_MANY_COLUMNS: SqlState = SqlState("54011");

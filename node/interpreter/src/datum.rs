//! The interpreter's values, and the conversions between their types.

use std::rc::Rc;

use windrow_codec::text::{self, quoted};
use windrow_codec::{Result, Rounding, SqlState, Type, Value};
use windrow_formats::postgres::array;
use windrow_formats::postgres::types;
use windrow_formats::postgres::types::*;
use windrow_sql::ResultColumn;
use windrow_sql::system::is_name_of_object;

use crate::World;

/// A value's type is known from where it is. NULL sorts last.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Datum {
    Bool(bool),
    Int(i64),
    Text(Rc<str>),
    Array(Rc<[Datum]>),
    Null,
}

pub type Row = Vec<Datum>;
pub type Rows = Vec<Row>;

macro_rules! datum_from {
    ($($from:ty => |$it:ident| $datum:expr),*) => {$(
        impl From<$from> for Datum {
            fn from($it: $from) -> Self {
                $datum
            }
        }
    )*};
}

datum_from!(bool => |it| Self::Bool(it), i64 => |it| Self::Int(it), i32 => |it| Self::Int(it.into()), u32 => |it| Self::Int(it.into()),
    usize => |it| Self::Int(it as i64), &str => |it| Self::Text(it.into()), String => |it| Self::Text(it.into()));

impl<T: Into<Datum>> From<Option<T>> for Datum {
    fn from(it: Option<T>) -> Self {
        it.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Datum>> From<Vec<T>> for Datum {
    fn from(items: Vec<T>) -> Self {
        Self::Array(items.into_iter().map(Into::into).collect())
    }
}

impl Datum {
    pub fn int(&self) -> Option<i64> {
        if let Self::Int(number) = self { Some(*number) } else { None }
    }

    pub fn truth(&self) -> Option<bool> {
        if let Self::Bool(truth) = self { Some(*truth) } else { None }
    }

    pub fn items(&self) -> &[Self] {
        if let Self::Array(items) = self { items } else { &[] }
    }
}

/// The row that an expression is evaluated for, and those of the queries around it.
#[derive(Clone, Copy)]
pub struct Env<'a> {
    pub world: &'a World<'a>,
    pub row: &'a [Datum],
    /// The rows that an aggregate sums up.
    pub group: &'a [Row],
    /// The values of window functions and of functions that give sets.
    pub extras: &'a [Datum],
    pub outer: Option<&'a Env<'a>>,
}

impl<'a> Env<'a> {
    pub fn top(world: &'a World<'a>) -> Self {
        Self { world, row: &[], group: &[], extras: &[], outer: None }
    }

    /// For a row of a query inside this one.
    pub fn inner(&'a self, row: &'a [Datum]) -> Self {
        Self { row, outer: Some(self), ..Self::top(self.world) }
    }
}

pub fn is_number(oid: Oid) -> bool {
    [INT2, INT4, INT8, OID, FLOAT4, FLOAT8, NUMERIC].contains(&oid) || is_name_of_object(oid)
}

pub fn element_type(oid: Oid) -> Option<Oid> {
    types::element_of(oid).or([(INT2VECTOR, INT2), (OIDVECTOR, OID)]
        .iter()
        .find(|(vector, _)| *vector == oid)
        .map(|(_, element)| *element))
}

/// The subscript of an array's first element.
pub fn first_subscript(oid: Oid) -> i64 {
    i64::from(![INT2VECTOR, OIDVECTOR].contains(&oid))
}

pub fn result_column(name: &str, oid: Oid) -> ResultColumn {
    let ty = match oid {
        OID => Type::BigInt,
        BOOL | INT2 | INT4 | INT8 | FLOAT4 | FLOAT8 => types::plain_type(oid).unwrap_or(Type::Text),
        _ => Type::Text,
    };
    ResultColumn { name: name.into(), ty, oid: if [UNKNOWN, NUMERIC, 0].contains(&oid) { TEXT } else { oid } }
}

impl World<'_> {
    pub fn text(&self, datum: &Datum, oid: Oid) -> Option<String> {
        Some(match (datum, oid) {
            (Datum::Null, _) => return None,
            (Datum::Bool(truth), _) => Value::Boolean(*truth).to_string(),
            (Datum::Int(number), REGTYPE) => types::spelled(*number as Oid, -1),
            (Datum::Int(number), REGCLASS | REGNAMESPACE) => {
                self.objects.name_of(*number).unwrap_or_else(|| number.to_string())
            }
            (Datum::Int(number), _) => number.to_string(),
            (Datum::Text(text), _) => text.to_string(),
            (Datum::Array(items), INT2VECTOR | OIDVECTOR) => {
                items.iter().filter_map(|item| self.text(item, OID)).collect::<Vec<_>>().join(" ")
            }
            (Datum::Array(items), _) => {
                array::text(items.iter().map(|item| self.text(item, element_type(oid).unwrap_or(TEXT))))
            }
        })
    }

    pub fn convert(&self, datum: Datum, from: Oid, to: Oid) -> Result<Datum> {
        let parsed = |text: &str, ty| match text::parse(text, ty, Rounding::Round)? {
            Value::Boolean(truth) => Ok(truth.into()),
            Value::Int(number) => Ok(number.into()),
            _ => Ok(Datum::Null),
        };
        match (&datum, element_type(to)) {
            _ if from == to => Ok(datum),
            (Datum::Null, _) => Ok(datum),
            (Datum::Array(items), Some(to)) => {
                let from = element_type(from).unwrap_or(TEXT);
                items
                    .iter()
                    .map(|item| self.convert(item.clone(), from, to))
                    .collect::<Result<Vec<_>>>()
                    .map(Into::into)
            }
            (Datum::Text(text), Some(_)) => self.convert(array::parse(text)?.into(), types::array_of(TEXT), to),
            (Datum::Text(name), _) if is_name_of_object(to) && name.parse::<u32>().is_err() => {
                let state = [(REGCLASS, SqlState::UNDEFINED_TABLE), (REGNAMESPACE, SqlState::INVALID_SCHEMA)]
                    .into_iter()
                    .find(|(of, _)| *of == to);
                let missing = || {
                    state
                        .map_or(SqlState::UNDEFINED_OBJECT, |(_, state)| state)
                        .error(format_args!("{} does not exist", quoted(name)))
                };
                self.objects.find(name, to).map(Datum::Int).ok_or_else(missing)
            }
            (Datum::Text(text), _) if is_number(to) => parsed(text, Type::BigInt),
            (Datum::Text(text), _) if to == BOOL => parsed(text, Type::Boolean),
            (Datum::Bool(truth), _) if is_number(to) => Ok(i64::from(*truth).into()),
            (Datum::Bool(truth), _) => Ok(truth.to_string().into()),
            (Datum::Int(number), _) if to == BOOL => Ok((*number != 0).into()),
            (Datum::Int(_), _) if is_number(to) || to == REGPROC => Ok(datum),
            _ => Ok(self.text(&datum, from).into()),
        }
    }

    pub fn value(&self, datum: Datum, column: &ResultColumn) -> Result<Value<'static>> {
        self.text(&datum, column.oid).map_or(Ok(Value::Null), |text| Value::from(text).cast(column.ty, Rounding::Round))
    }
}

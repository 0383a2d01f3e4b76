//! The table of functions, and the notation of their signatures.
//!
//! ```text
//! ceil ceiling(T) T where numeric float8      several names, and an entry for each of several types
//! lpad(text, int4, text?) text                an argument that may be left out
//! make_interval(years int4=0, …) interval     a name and a default
//! concat(any...) text lax                     any number of arguments; `lax` code is called with NULLs too
//! json_each(json) key:text,value:json         several result columns
//! ```
//!
//! `element` and `array` stand for any one type and an array of it; `nonarray` and `enum` narrow that. The words
//! `stable` and `volatile` give the [`Volatility`]. A name that begins with `_` is for the binder alone.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use windrow_codec::Result;
use windrow_values::{Datum, Type};

use crate::{Aggregate, Call};

/// The rows of a set-returning function. Each is a record if it has several columns.
pub type Rows = Box<dyn Iterator<Item = Result<Datum>> + Send>;
type Scalar = fn(&Call<'_>, &[Datum]) -> Result<Datum>;
type Set = fn(&Call<'_>, &[Datum]) -> Result<Rows>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Volatility {
    /// The result follows from the arguments and the time zone.
    Immutable,
    /// It is the same throughout a statement.
    Stable,
    Volatile,
}

#[derive(Clone, Copy)]
pub enum Code {
    Scalar(Scalar),
    /// The [`Session`](crate::Session) has the code.
    Session,
    /// It takes a lock or asks the cluster, and so may wait. The coordinator has the code.
    Service,
    Set(Set),
    Aggregate(Aggregate),
    Window(WindowKind),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WindowKind {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    Ntile,
    Lag,
    Lead,
    FirstValue,
    LastValue,
    NthValue,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Pattern {
    Exact(Type),
    Any,
    Element,
    NonArray,
    Enum,
    Array,
}

#[derive(Clone)]
pub struct Parameter {
    pub name: &'static str,
    pub(crate) pattern: Pattern,
    /// As text.
    pub(crate) default: Option<&'static str>,
}

pub struct Function {
    pub name: &'static str,
    /// The name and the parameters' types, which no other entry has.
    signature: String,
    pub parameters: Vec<Parameter>,
    /// The last parameter may be repeated.
    pub is_variadic: bool,
    /// One without a name, or several columns.
    pub(crate) results: Vec<(&'static str, Pattern)>,
    pub volatility: Volatility,
    /// A NULL argument gives NULL, or no rows, or is skipped by an aggregate.
    pub is_strict: bool,
    pub code: Code,
}

#[derive(Default)]
pub(crate) struct Registry(BTreeMap<&'static str, Vec<Function>>);

static REGISTRY: LazyLock<Registry> = LazyLock::new(|| {
    let mut registry = Registry::default();
    crate::scalar::register(&mut registry);
    crate::aggregate::register(&mut registry);
    crate::regex::register(&mut registry);
    crate::format::register(&mut registry);
    registry
});

/// The functions or operators of this name.
pub fn named(name: &str) -> &'static [Function] {
    REGISTRY.0.get(name).map_or(&[], Vec::as_slice)
}

pub fn all() -> impl Iterator<Item = &'static Function> {
    REGISTRY.0.values().flatten()
}

fn pattern(word: &str, variable: &str) -> Pattern {
    match word {
        "T" => pattern(variable, ""),
        "any" => Pattern::Any,
        "element" => Pattern::Element,
        "nonarray" => Pattern::NonArray,
        "enum" => Pattern::Enum,
        "array" => Pattern::Array,
        "record" => Pattern::Exact(Type::Record([].into())),
        _ => {
            let element = word.trim_end_matches("[]");
            let ty = Type::named(element).unwrap_or_else(|| panic!("a signature names the type {word}"));
            Pattern::Exact(if element == word { ty } else { ty.array() })
        }
    }
}

impl Registry {
    pub fn scalar(&mut self, signature: &'static str, code: Scalar) {
        self.add(signature, Code::Scalar(code));
    }

    pub fn set(&mut self, signature: &'static str, code: Set) {
        self.add(signature, Code::Set(code));
    }

    pub fn add(&mut self, signature: &'static str, code: Code) {
        let (names, rest) = signature.split_once('(').expect("a signature has brackets");
        let (listed, rest) = rest.split_once(") ").expect("a signature has a result");
        let (rest, variables) = rest.split_once(" where ").unwrap_or((rest, ""));
        let (result, flags) = rest.split_once(' ').unwrap_or((rest, ""));
        let listed: Vec<_> = listed.split(", ").filter(|word| !word.is_empty()).collect();
        let required = listed.iter().filter(|word| !word.ends_with('?')).count();
        let volatility = match code {
            _ if flags.contains("volatile") => Volatility::Volatile,
            Code::Service => Volatility::Volatile,
            Code::Session => Volatility::Stable,
            _ if flags.contains("stable") => Volatility::Stable,
            _ => Volatility::Immutable,
        };
        for (name, variable) in
            names.split(' ').flat_map(|name| variables.split(' ').map(move |variable| (name, variable)))
        {
            let parameter = |word: &&'static str| {
                let (word, default) =
                    word.split_once('=').map_or((*word, None), |(word, default)| (word, Some(default)));
                let (name, ty) = word.split_once(' ').unwrap_or(("", word));
                Parameter { name, pattern: pattern(ty.trim_end_matches(['?', '.']), variable), default }
            };
            let column = |word: &'static str| {
                let (name, ty) = word.split_once(':').unwrap_or(("", word));
                (name, pattern(ty, variable))
            };
            for count in required..=listed.len() {
                self.0.entry(name).or_default().push(Function {
                    name,
                    signature: format!(
                        "{name}({})",
                        listed[..count].join(", ").replace('T', variable).replace('?', "")
                    ),
                    parameters: listed[..count].iter().map(parameter).collect(),
                    is_variadic: listed[..count].last().is_some_and(|word| word.contains("...")),
                    results: result.split(',').map(column).collect(),
                    volatility,
                    is_strict: !flags.contains("lax"),
                    code,
                });
            }
        }
    }
}

/// An entry of the registry. Between nodes it is its signature.
#[derive(Clone, Copy)]
pub struct FunctionRef(pub &'static Function);

impl Parameter {
    pub fn default_value(&self) -> Result<(Datum, Type)> {
        let (Pattern::Exact(ty), Some(text)) = (&self.pattern, self.default) else {
            return Err(windrow_common::error::internal());
        };
        Ok((Datum::parse(text, ty, Default::default())?, ty.clone()))
    }
}

impl Function {
    /// Whether the parameter at `place` has the result's very type, whatever that is.
    pub fn is_polymorphic(&self, place: usize) -> bool {
        self.parameters[place].pattern == Pattern::Element && self.results[0].1 == Pattern::Element
    }

    /// The name of its one result column, if that has one.
    pub fn column_name(&self) -> Option<&'static str> {
        if let [(name, _)] = self.results[..] { Some(name).filter(|name| !name.is_empty()) } else { None }
    }
}

impl std::ops::Deref for FunctionRef {
    type Target = Function;

    fn deref(&self) -> &Function {
        self.0
    }
}

impl std::fmt::Debug for FunctionRef {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.signature)
    }
}

impl PartialEq for FunctionRef {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Eq for FunctionRef {}

impl std::hash::Hash for FunctionRef {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.signature.hash(state);
    }
}

impl Serialize for FunctionRef {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.signature)
    }
}

impl<'de> Deserialize<'de> for FunctionRef {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let signature = String::deserialize(deserializer)?;
        let found = named(signature.split('(').next().unwrap_or_default()).iter().find(|it| it.signature == signature);
        found.map(Self).ok_or_else(|| de::Error::custom(format_args!("function {signature} is not known")))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_signature_is_read_and_none_is_given_twice() {
        let mut seen = std::collections::HashSet::new();
        for function in super::all() {
            assert!(seen.insert(&function.signature), "{} is given twice", function.signature);
        }
        assert!(seen.len() > 500);
    }
}

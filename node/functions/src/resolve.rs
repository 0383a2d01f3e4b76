//! Choosing among the functions of one name, and finding a type that several values share, by PostgreSQL's rules.

use windrow_values::{Category, Digits, Field, Type};

use crate::cast::{self, Coercion};
use crate::registry::{Function, FunctionRef, Pattern};

pub struct Resolved {
    pub function: FunctionRef,
    /// The type that each argument is converted to.
    pub arguments: Vec<Type>,
    /// The parameter that each argument is for.
    pub places: Vec<usize>,
    pub result: Type,
}

#[derive(PartialEq)]
pub enum Unresolved {
    NoMatch,
    Ambiguous,
    /// Every argument that could give a polymorphic function its type is an untyped literal.
    Indeterminate,
}

fn is_implicit(from: &Type, to: &Type) -> bool {
    cast::coercion(from, to) == Some(Coercion::Implicit)
}

/// The type of a CASE, a UNION's column or the like. The error has two types that cannot be matched.
pub fn common_type<'a>(types: impl IntoIterator<Item = &'a Type>) -> Result<Type, [Type; 2]> {
    let all: Vec<_> = types.into_iter().collect();
    let known: Vec<_> = all.iter().copied().filter(|ty| **ty != Type::Unknown).collect();
    let Some(mut chosen) = known.first().copied() else { return Ok(Type::Text) };
    for ty in &known {
        if !chosen.is_preferred() && is_implicit(chosen, ty) && !is_implicit(ty, chosen) {
            chosen = ty;
        }
    }
    if let Some(other) = known.iter().find(|ty| ty.category() != chosen.category() || !is_implicit(ty, chosen)) {
        return Err([chosen.clone(), (*other).clone()]);
    }
    Ok(match chosen {
        Type::Record(fields) => {
            let column = |(place, field): (usize, &Field)| {
                let types =
                    known.iter().filter_map(|ty| if let Type::Record(fields) = ty { fields.get(place) } else { None });
                Ok(Field { name: field.name.clone(), ty: common_type(Vec::from_iter(types.map(|field| &field.ty)))? })
            };
            Type::Record(fields.iter().enumerate().map(column).collect::<Result<_, [Type; 2]>>()?)
        }
        _ if all.iter().all(|ty| *ty == chosen) => chosen.clone(),
        Type::Numeric(_) => Type::Numeric(crate::digits::common(&all)),
        _ => chosen.bare(),
    })
}

/// The type in which two values are compared; `None` if they cannot be.
pub fn comparison_type(left: &Type, right: &Type) -> Option<Type> {
    let is_either = |test: fn(&Type) -> bool| test(left) || test(right);
    let ty = match (left, right) {
        (Type::Unknown, Type::Unknown) => Type::Text,
        (Type::Unknown, Type::Reg(_)) | (Type::Reg(_), Type::Unknown) => Type::Oid,
        (Type::Unknown, other) | (other, Type::Unknown) => other.bare(),
        (Type::Float4, Type::Float4) => Type::Float4,
        (Type::Char(_), Type::Char(_) | Type::Varchar(_)) | (Type::Varchar(_), Type::Char(_)) => Type::Char(None),
        (Type::Bit, Type::Bytea) | (Type::Bytea, Type::Bit) => Type::Bytea,
        (Type::Time(_), Type::Interval(_)) | (Type::Interval(_), Type::Time(_)) => Type::INTERVAL,
        _ if [left, right].iter().all(|ty| ty.is_string() || **ty == Type::Byte) => Type::Text,
        _ if is_either(|ty| matches!(ty, Type::Reg(_))) => Type::Oid,
        _ if is_either(|ty| *ty == Type::Float4) => Type::Float8,
        _ => common_type([left, right]).ok()?.bare(),
    };
    let ty = if ty == Type::Cidr { Type::Inet } else { ty };
    (ty.is_comparable() && is_implicit(left, &ty) && is_implicit(right, &ty)).then_some(ty)
}

struct Candidate {
    function: &'static Function,
    places: Vec<usize>,
    /// What `element` stands for.
    element: Option<Type>,
}

impl Candidate {
    /// `None` if the function cannot take such arguments. `names` are those of the last ones.
    fn of(function: &'static Function, types: &[Type], names: &[String]) -> Option<Self> {
        let parameters = &function.parameters;
        let last = if function.is_variadic { parameters.len() - 1 } else { usize::MAX };
        let mut places: Vec<_> = (0..types.len() - names.len()).map(|place| place.min(last)).collect();
        for name in names {
            places.push(parameters.iter().position(|it| it.name == name).filter(|place| !places.contains(place))?);
        }
        let is_given = |place: usize| parameters[place].default.is_some() || places.contains(&place);
        (places.iter().all(|place| *place < parameters.len()) && (0..parameters.len()).all(is_given)).then_some(())?;
        let mut elements = Vec::new();
        for (ty, place) in types.iter().zip(&places).filter(|(ty, _)| **ty != Type::Unknown) {
            match &parameters[*place].pattern {
                Pattern::Exact(wanted) => is_implicit(ty, wanted).then_some(())?,
                Pattern::Any => {}
                Pattern::Array => elements.push(ty.element()?),
                Pattern::NonArray if ty.element().is_some() => return None,
                Pattern::Enum if !matches!(ty, Type::Enum(_)) => return None,
                _ => elements.push(ty),
            }
        }
        let element = if elements.is_empty() { None } else { Some(common_type(elements).ok()?) };
        let needs_enum = parameters.iter().any(|it| it.pattern == Pattern::Enum);
        (element.is_some() || !needs_enum).then_some(Self { function, places, element })
    }

    fn pattern(&self, argument: usize) -> &Pattern {
        &self.function.parameters[self.places[argument]].pattern
    }

    fn exact(&self, argument: usize) -> Option<&Type> {
        if let Pattern::Exact(ty) = self.pattern(argument) { Some(ty) } else { None }
    }

    fn resolved(self, types: &[Type]) -> Result<Resolved, Unresolved> {
        let is_array = |it: &crate::registry::Parameter| it.pattern == Pattern::Array;
        if self.element.is_none() && self.function.parameters.iter().all(is_array) && !types.is_empty() {
            return Err(Unresolved::Indeterminate);
        }
        let element = self.element.as_ref().map_or(Type::Text, Type::unconstrained);
        let concrete = |pattern: &Pattern, given: &Type| match pattern {
            Pattern::Exact(ty) => ty.clone(),
            Pattern::Any if *given == Type::Unknown => Type::Text,
            Pattern::Any => given.clone(),
            Pattern::Array
                if matches!(given, Type::Int2Vector | Type::OidVector) && given.element() == Some(&element) =>
            {
                given.clone()
            }
            Pattern::Array => element.bare().array(),
            _ => element.clone(),
        };
        let arguments = types.iter().enumerate().map(|(place, ty)| concrete(self.pattern(place), ty)).collect();
        let result = match &self.function.results[..] {
            [(_, only)] => concrete(only, &Type::Unknown),
            columns => Type::Record(
                columns
                    .iter()
                    .map(|(name, it)| Field { name: name.to_string(), ty: concrete(it, &Type::Unknown) })
                    .collect(),
            ),
        };
        // An array's elements need not have one scale.
        let from_array =
            self.function.parameters.iter().any(is_array) && matches!(result, Type::Numeric(Digits::Fixed { .. }));
        Ok(Resolved {
            function: FunctionRef(self.function),
            arguments,
            places: self.places,
            result: if from_array { Type::NUMERIC } else { result },
        })
    }
}

fn keep_best(candidates: &mut Vec<Candidate>, score: impl Fn(&Candidate) -> usize) {
    let best = candidates.iter().map(&score).max();
    candidates.retain(|candidate| Some(score(candidate)) == best);
}

/// Chooses the function for arguments of these `types`. `names` are those of the last arguments.
pub fn resolve(
    functions: impl Iterator<Item = &'static Function>,
    types: &[Type],
    names: &[String],
) -> Result<Resolved, Unresolved> {
    let mut candidates: Vec<_> = functions.filter_map(|function| Candidate::of(function, types, names)).collect();
    let is_operator = candidates.first().is_some_and(|it| !it.function.name.ends_with(|c: char| c.is_alphanumeric()));
    let (unknown, known): (Vec<_>, Vec<_>) = (0..types.len()).partition(|place| types[*place] == Type::Unknown);
    let matching = |candidate: &Candidate, test: &dyn Fn(&Type, &Type) -> bool| {
        known
            .iter()
            .filter(|place| candidate.exact(**place).is_some_and(|wanted| test(wanted, &types[**place])))
            .count()
    };
    // An operator's untyped operand is first tried as the other's type.
    if let (true, [known], [_]) = (is_operator, &known[..], &unknown[..]) {
        keep_best(&mut candidates, |it| {
            (0..2).all(|place| it.exact(place).is_some_and(|ty| ty.is_like(&types[*known]))).into()
        });
    }
    keep_best(&mut candidates, |it| matching(it, &Type::is_like));
    keep_best(&mut candidates, |it| {
        matching(it, &|wanted, given| {
            wanted.is_like(given) || wanted.is_preferred() && wanted.category() == given.category()
        })
    });
    for place in &unknown {
        let category = |candidate: &Candidate| candidate.exact(*place).map_or(Category::Pseudo, Type::category);
        keep_best(&mut candidates, |it| (category(it) == Category::String).into());
        if candidates.windows(2).all(|pair| category(&pair[0]) == category(&pair[1])) {
            keep_best(&mut candidates, |it| it.exact(*place).is_some_and(Type::is_preferred).into());
        }
    }
    if let Some(ty) =
        known.first().map(|place| &types[*place]).filter(|ty| known.iter().all(|place| types[*place].is_like(ty)))
    {
        let takes = |it: &Candidate, place: usize| match it.pattern(place) {
            Pattern::Exact(wanted) => is_implicit(ty, wanted),
            Pattern::Array => ty.element().is_some(),
            _ => ty.element().is_none(),
        };
        keep_best(&mut candidates, |it| unknown.iter().all(|place| takes(it, *place)).into());
    }
    // JSON and JSONB have the same operators, and an untyped literal is taken for the second.
    keep_best(&mut candidates, |it| unknown.iter().filter(|place| it.exact(**place) == Some(&Type::Jsonb)).count());
    match candidates.pop() {
        None => Err(Unresolved::NoMatch),
        Some(only) if candidates.is_empty() => only.resolved(types),
        Some(_) => Err(Unresolved::Ambiguous),
    }
}

//! What is known of a NUMERIC result's digits, from those of the arguments.
//!
//! A result with a [fixed](Digits::Fixed) scale can be computed in 128 bits. For the others this gives the scale at
//! which a columnar result shows them.

use windrow_values::{Digits, Type};

/// The scale at which a columnar result shows a quotient, a root or the like.
pub const INEXACT_SCALE: u8 = 16;

/// The greatest scale at which a product that could pass 38 digits is still computed in fixed point.
const PRODUCT_SCALE_MAX: u32 = 18;

pub fn of_type(ty: &Type) -> Digits {
    match ty {
        Type::Int2 => Digits::of(5, 0),
        Type::Int4 => Digits::of(10, 0),
        Type::Int8 => Digits::of(19, 0),
        Type::Numeric(digits) => *digits,
        _ => Digits::Free { shown: Some(INEXACT_SCALE) },
    }
}

/// Digits before the point and after it, if they are fixed.
fn parts(ty: &Type) -> Option<(u32, u32)> {
    of_type(ty).fixed().map(|(precision, scale)| ((precision - scale).into(), scale.into()))
}

fn shown_at(scale: Option<u32>) -> Digits {
    Digits::Free { shown: scale.and_then(|scale| u8::try_from(scale).ok()).filter(|scale| *scale <= 38) }
}

fn scales<'a>(types: impl IntoIterator<Item = &'a Type>) -> Option<Vec<u32>> {
    types.into_iter().map(|ty| of_type(ty).shown().map(u32::from)).collect()
}

/// The digits of a value that may be any of these.
pub fn common(types: &[&Type]) -> Digits {
    let all = types.iter().map(|ty| parts(ty)).collect::<Option<Vec<_>>>();
    match all.filter(|all| all.iter().all(|(_, scale)| *scale == all[0].1)) {
        Some(all) => Digits::of(all.iter().map(|(whole, _)| *whole).max().unwrap_or(0), all[0].1),
        None => shown_at(scales(types.iter().copied()).and_then(|scales| scales.into_iter().max())),
    }
}

/// The digits of the NUMERIC that `function` gives. `places` is its second argument, if that is a constant integer.
pub fn refine(function: &str, arguments: &[&Type], places: Option<i64>) -> Digits {
    let fixed: Vec<_> = arguments.iter().map(|ty| parts(ty)).collect();
    let shown = scales(arguments.iter().copied());
    match (function, &fixed[..]) {
        ("+" | "-", [Some(a), Some(b)]) => Digits::of(a.0.max(b.0) + 1, a.1.max(b.1)),
        // In fixed point, a product at such a scale would overflow at everyday sizes.
        ("*", [Some(a), Some(b)]) if a.1 + b.1 > PRODUCT_SCALE_MAX && a.0 + b.0 + a.1 + b.1 > 38 => {
            shown_at(Some(a.1 + b.1))
        }
        ("*", [Some(a), Some(b)]) => Digits::of(a.0 + b.0, a.1 + b.1),
        ("%" | "mod", [Some(a), Some(b)]) => Digits::of(a.0, a.1.max(b.1)),
        ("+" | "-" | "abs" | "@" | "min" | "max", [Some(a)]) => Digits::of(a.0, a.1),
        ("sum", [Some(a)]) => Digits::of(a.0 + 19, a.1),
        ("round" | "trunc" | "ceil" | "ceiling" | "floor" | "sign", [first, rest @ ..]) => {
            let scale = if rest.is_empty() { Some(0) } else { places.map(|places| places.clamp(0, 1000) as u32) };
            match (first, scale) {
                (Some((whole, _)), Some(scale)) => Digits::of(whole + 1, scale),
                (_, Some(scale)) => shown_at(Some(scale)),
                _ => shown_at(of_type(arguments[0]).shown().map(u32::from)),
            }
        }
        ("*", _) => shown_at(shown.map(|scales| scales.iter().sum::<u32>().min(scales.into_iter().fold(22, u32::max)))),
        (
            "+" | "-" | "%" | "mod" | "abs" | "@" | "min" | "max" | "sum" | "gcd" | "lcm" | "trim_scale"
            | "generate_series",
            _,
        ) => shown_at(shown.and_then(|scales| scales.into_iter().max())),
        ("div" | "factorial", _) => shown_at(Some(0)),
        ("extract", _) => shown_at(Some(6)),
        ("/" | "avg" | "median" | "sqrt" | "exp" | "ln" | "log" | "log10" | "power" | "pow" | "^", _) => {
            shown_at(Some(INEXACT_SCALE.into()))
        }
        _ if function.starts_with("std") || function.starts_with("var") => shown_at(Some(INEXACT_SCALE.into())),
        _ => shown_at(None),
    }
}

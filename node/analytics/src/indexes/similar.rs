//! The trigrams that a scan's filters ask for.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Expr, Like, Operator};
use windrow_codec::{Type, Value};
use windrow_shard::secondary::Question;
use windrow_sql::trigrams::{self, Trigram};

use super::is_key;
use crate::cast::applied;
use crate::constants;

/// Trigrams that one index is asked for.
const TERMS_MAX: usize = 1000;

/// The stored key for a trigram of the index's key at `place`.
pub fn term(place: usize, trigram: Trigram, bytes: &mut Vec<u8>) -> &[u8] {
    bytes.clear();
    bytes.push(place as u8);
    trigram.iter().for_each(|c| bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()));
    bytes
}

fn text(expr: &Expr) -> Option<&str> {
    expr.as_literal()?.try_as_str()?
}

/// The trigrams, and how many of them a value needs to pass.
fn needs(filter: &Expr, key: &(Expr, Type)) -> Option<(Vec<Trigram>, usize)> {
    let all_of = |pattern: &str| Some(trigrams::of_pattern(pattern)).map(|all| (all.clone(), all.len()));
    let beside_key = |a, b| if is_key(a, key) { text(b) } else { text(a).filter(|_| is_key(b, key)) };
    match filter {
        Expr::Like(Like { negated: false, expr, pattern, escape_char: None | Some('\\'), .. }) if is_key(expr, key) => {
            all_of(text(pattern)?)
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => {
            all_of(&beside_key(left, right)?.replace('\\', " "))
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let (score, op, least) =
                if left.as_literal().is_some() { (right, op.swap()?, left) } else { (left, *op, right) };
            let score = match &**score {
                Expr::Cast(cast) if *cast.field.data_type() == DataType::Float64 => &cast.expr,
                other => other,
            };
            let [a, b] = applied("similarity", score)? else { return None };
            let least = match constants::constant(least.as_literal()?)? {
                Value::Double(least) => least,
                Value::Real(least) => least.into(),
                _ => return None,
            };
            let needs_some = op == Operator::Gt && least >= 0.0 || op == Operator::GtEq && least > 0.0;
            beside_key(a, b).filter(|_| needs_some).map(|text| trigrams::of_similar(text, least))
        }
        _ => None,
    }
}

pub fn questions(keys: &[(Expr, Type)], filters: &[Expr]) -> impl Iterator<Item = Question> {
    keys.iter().enumerate().flat_map(move |(place, key)| {
        let needed = filters.iter().filter_map(|filter| needs(filter, key));
        needed.filter(|(all, _)| (1..=TERMS_MAX).contains(&all.len())).map(move |(all, least)| {
            Question::Has(all.into_iter().map(|trigram| term(place, trigram, &mut Vec::new()).into()).collect(), least)
        })
    })
}

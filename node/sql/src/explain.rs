//! Plans and expressions as text, for EXPLAIN. A column is shown as `#` and its id.

use std::fmt::{self, Display};

use crate::access::Quality;
use crate::expr::{Expr, Op};
use crate::plan::{Node, Plan};

/// Characters of a constant that are shown.
const CONSTANT_CHARS_MAX: usize = 60;

fn listed<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

impl Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match &self.op {
            Op::Constant(value) if value.is_null() => return f.write_str("NULL"),
            Op::Constant(value) => {
                return write!(
                    f,
                    "'{:.CONSTANT_CHARS_MAX$}'",
                    value.to_text(Default::default()).escape_debug().to_string()
                );
            }
            Op::Column(id) => return write!(f, "#{}", id.0),
            Op::Cast(_) | Op::Assign(_) => return write!(f, "{}::{}", self.args[0], self.ty),
            Op::Compare(comparison) => return write!(f, "({} {} {})", self.args[0], comparison.symbol(), self.args[1]),
            Op::Subquery(subquery) => return write!(f, "subquery #{}", subquery.id.0),
            Op::Field(place) => return write!(f, "{}.f{}", self.args[0], place + 1),
            Op::Local(_) => return f.write_str("value"),
            Op::Call(function) => function.name,
            Op::IsDistinct => "is_distinct",
            Op::IsNull | Op::FieldsAreNull { is_negated: false } => "is_null",
            Op::FieldsAreNull { .. } => "is_not_null",
            Op::Not => "not",
            Op::And => "and",
            Op::Or => "or",
            Op::Case => "case",
            Op::Coalesce => "coalesce",
            Op::Extreme { is_greatest } => {
                if *is_greatest {
                    "greatest"
                } else {
                    "least"
                }
            }
            Op::InList | Op::InSorted | Op::InRows => "in",
            Op::Any { is_all } => {
                if *is_all {
                    "all"
                } else {
                    "any"
                }
            }
            Op::Let(_) => "with_value",
            Op::Array { .. } => "array",
            Op::Row => "row",
            Op::Element { .. } | Op::Slice { .. } => "subscript",
            Op::Fail(_) => "error",
        };
        write!(f, "{name}({})", listed(&self.args))
    }
}

fn title(node: &Node) -> String {
    match node {
        Node::Scan(scan) => {
            let table = &scan.table.definition;
            let access = match scan.access.quality {
                Quality::Key => "key",
                Quality::Prefix | Quality::Range => "range of a key or an index",
                Quality::Scan => "all rows",
            };
            let columns =
                scan.columns.iter().map(|(id, slot)| format!("{} #{}", table.columns[*slot].name.escape_debug(), id.0));
            format!("Scan: table={}, access={access}, columns=[{}]", table.name, listed(columns))
        }
        Node::System { table, .. } => format!("Catalog: table={table}"),
        Node::Stored { store, .. } => format!("Stored rows #{}", store.0),
        Node::Values { rows, .. } => format!("Values: rows={}", rows.len()),
        Node::Join { kind, .. } => ["Inner", "Left", "Full", "Semi", "Anti"][*kind as usize].to_owned() + " join",
        Node::Aggregate(it) => {
            format!("Aggregate: calls=[{}]", listed(it.calls.iter().map(|(_, call)| call.function.name)))
        }
        Node::Window { calls, .. } => {
            format!("Window: calls=[{}]", listed(calls.iter().map(|(_, it)| it.call.function.name)))
        }
        Node::With { store, .. } => format!("With #{}", store.0),
        Node::Recursive { store, .. } => format!("Recursive #{}", store.0),
        Node::Filter(_) => "Filter".into(),
        Node::Map(_) => "Compute".into(),
        Node::Expand { .. } => "Set-returning functions".into(),
        Node::Sort { .. } => "Sort".into(),
        Node::Limit { .. } => "Limit".into(),
        Node::First { .. } => "First of each".into(),
        Node::Lock { .. } => "Lock rows".into(),
        Node::Union { .. } => "Union".into(),
        Node::Lookup(_) => "Held rows".into(),
        Node::Vectorized => "DataFusion".into(),
        Node::Interpreted => "Interpreter".into(),
    }
}

/// One line for each operator, with its inputs and subqueries indented below it.
pub fn lines(plan: &Plan, indent: usize, out: &mut String) {
    let exprs = if matches!(plan.node, Node::Values { .. }) { Vec::new() } else { plan.node.exprs() };
    let details = if exprs.is_empty() { String::new() } else { format!(" [{}]", listed(&exprs)) };
    out.extend([&" ".repeat(indent), &title(&plan.node), &details, "\n"]);
    for expr in plan.node.exprs() {
        expr.visit(&mut |part| {
            if let Some(subquery) = part.as_subquery() {
                out.push_str(&format!("{:1$}Subquery #{2}\n", "", indent + 2, subquery.id.0));
                lines(&subquery.plan, indent + 4, out);
            }
        });
    }
    plan.inputs.iter().for_each(|input| lines(input, indent + 2, out));
}

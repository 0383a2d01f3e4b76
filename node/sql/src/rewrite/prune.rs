//! Leaving out the columns that nothing needs, and noting in each operator those that it must give.

use crate::expr::{Id, Ids};
use crate::plan::{Node, Plan};

/// `wanted` may have columns that `plan` does not give.
pub fn prune(plan: &mut Plan, wanted: &Ids) {
    match &mut plan.node {
        Node::Map(items) => items.retain(|(id, expr)| wanted.contains(id) || expr.is_volatile()),
        Node::Aggregate(aggregate) => aggregate.calls.retain(|(id, _)| wanted.contains(id)),
        Node::Window { calls, .. } => calls.retain(|(id, _)| wanted.contains(id)),
        Node::System { columns, .. } | Node::Stored { columns, .. } => columns.retain(|(id, _)| wanted.contains(id)),
        Node::Union { columns, sources } => {
            for ids in sources.iter_mut() {
                *ids = ids
                    .iter()
                    .zip(&*columns)
                    .filter(|(_, id)| wanted.contains(id))
                    .map(|(source, _)| *source)
                    .collect();
            }
            columns.retain(|id| wanted.contains(id));
        }
        _ => {}
    }
    if matches!(&plan.node, Node::Map(items) if items.is_empty())
        || matches!(&plan.node, Node::Window { calls, .. } if calls.is_empty())
    {
        *plan = plan.inputs.remove(0);
        return prune(plan, wanted);
    }
    let is_closed = matches!(plan.node, Node::Aggregate(_) | Node::Union { .. } | Node::Recursive { .. });
    let mut needed = if is_closed { Ids::new() } else { wanted.clone() };
    plan.node.exprs().iter().for_each(|expr| expr.add_columns(&mut needed));
    match &mut plan.node {
        Node::Scan(scan) => scan.columns.retain(|(id, _)| needed.contains(id)),
        Node::Union { sources, .. } | Node::Recursive { sources, .. } => needed.extend(sources.iter().flatten()),
        Node::With { source, .. } => needed.extend(&*source),
        _ => {}
    }
    let is_join = matches!(plan.node, Node::Join { .. });
    for (place, input) in plan.inputs.iter_mut().enumerate().rev() {
        prune(input, &needed);
        if is_join && place == 1 {
            needed.extend(input.outer_columns());
        }
    }
    let passed = match plan.node {
        _ if is_closed => &[],
        Node::Join { kind: crate::plan::JoinKind::Semi | crate::plan::JoinKind::Anti, .. } => &plan.inputs[..1],
        Node::With { .. } => &plan.inputs[1..],
        _ => &plan.inputs[..],
    };
    let given = passed.iter().flat_map(|input| input.columns.iter().copied()).chain(plan.node.made());
    plan.columns = given.filter(|id: &Id| wanted.contains(id)).collect::<Ids>().into_iter().collect();
}

//! The statements that enforce a foreign key on its children. Each reads rows from a store: values of the parent's
//! columns, and for an update their new values after those.

use std::sync::Arc;

use windrow_catalog::{Definition, ForeignKey};
use windrow_cluster::{Named, Table};
use windrow_codec::Result;
use windrow_values::Type;

use super::Binder;
use super::from::visible_columns;
use super::write::Target;
use crate::expr::{Comparison, Expr, Id};
use crate::plan::{JoinKind, Node, Plan};
use crate::prepared::{Action, Prepared, Query};

/// What is done to the children.
#[derive(Clone, Copy, PartialEq)]
pub enum Cascade<'a> {
    Delete,
    /// They get the parent's new values.
    Update,
    SetNull(&'a [usize]),
    SetDefault(&'a [usize]),
}

/// The children of the stored rows, joined with those.
struct Children {
    plan: Plan,
    target: Target,
    store: Id,
    /// The columns of the stored rows.
    stored: Vec<Id>,
}

impl Binder<'_> {
    fn children(&mut self, child: &Arc<Table>, key: &ForeignKey, types: &[Type]) -> Result<Children> {
        let store = self.types.add(Type::Int8);
        let stored = Vec::from_iter(types.iter().map(|ty| self.types.add(ty.clone())));
        let values = Plan::new(Node::Stored { store, columns: stored.iter().copied().zip(0..).collect() }, Vec::new());
        let (scan, relation) = self.scan(child.clone(), &visible_columns(&Named::Table(child.clone())));
        let target = self.add_target(relation, None)?;
        let mut on = Vec::new();
        for (slot, id) in key.slots.iter().zip(&stored) {
            let mut sides = self.comparable(self.types.column(target.ids[*slot]), "=", self.types.column(*id))?;
            on.push(Expr::compare(Comparison::Equal, sides[0].take(), sides[1].take()));
        }
        Ok(Children { plan: values.join(JoinKind::Inner, scan, on), target, store, stored })
    }

    /// The query for one child, and its store. Its row has the child's key, and then the stored values.
    pub fn first_child(&mut self, child: &Arc<Table>, key: &ForeignKey, parent: &Definition) -> Result<(Prepared, Id)> {
        let types = Vec::from_iter(key.parent_slots.iter().map(|slot| parent.columns[*slot].sql_type()));
        let Children { plan, target, store, stored } = self.children(child, key, &types)?;
        let limit =
            Node::Limit { limit: Expr::constant(1, Type::Int8), offset: Expr::null(Type::Int8), ties: Vec::new() };
        let columns = child.definition.key.iter().map(|slot| target.ids[*slot]).chain(stored).collect();
        let query = Query::new(plan.then(limit), columns);
        Ok((self.prepared(Vec::new(), Action::Query(query.into()), None), store))
    }

    /// The write that does `cascade` to every child, and its store.
    pub fn cascade(
        &mut self,
        child: &Arc<Table>,
        key: &ForeignKey,
        parent: &Definition,
        cascade: Cascade<'_>,
    ) -> Result<(Prepared, Id)> {
        let mut types = Vec::from_iter(key.parent_slots.iter().map(|slot| parent.columns[*slot].sql_type()));
        if cascade == Cascade::Update {
            types.extend_from_within(..);
        }
        let Children { plan, target, store, stored } = self.children(child, key, &types)?;
        let columns = &child.definition.columns;
        let mut values = self.old_values(&target);
        let assigned = match cascade {
            Cascade::Delete => &[],
            Cascade::Update => &key.slots[..],
            Cascade::SetNull(slots) | Cascade::SetDefault(slots) => slots,
        };
        for (place, slot) in assigned.iter().enumerate() {
            let column = &columns[*slot];
            values[*slot] = match cascade {
                Cascade::Update => {
                    let new = self.types.column(stored[key.slots.len() + place]);
                    Some(self.assign(new, &column.sql_type(), &column.name, None)?)
                }
                Cascade::SetNull(_) => Some(Expr::null(column.sql_type())),
                Cascade::Delete | Cascade::SetDefault(_) => None,
            };
        }
        let changes = match cascade {
            Cascade::Delete => vec![self.deletion(&target)],
            _ => self.replacement(&target, values, assigned.iter().any(|slot| child.definition.key.contains(slot))),
        };
        let write = self.assemble(&target, "", plan, changes);
        Ok((self.prepared(Vec::new(), Action::Write(write.into()), None), store))
    }
}

//! The foreign keys, sequences and defaults that go with what a statement has dropped.

use std::collections::{BTreeMap, BTreeSet};

use windrow_catalog::{DefaultValue, Definition, ForeignKey, Object, ObjectId, Sequence};
use windrow_codec::Result;

use super::Editor;
use super::drop::needed;

impl Editor<'_> {
    /// Call after dropping `what`. Without `cascade`, only the sequences that it owned may depend on it.
    pub(super) fn drop_dependents(&mut self, what: &str, cascade: bool) -> Result<()> {
        let tables = self.schema.tables.clone();
        let visible = || tables.iter().filter(|(_, table)| table.made_for.is_none());
        let by_origin: BTreeMap<ObjectId, &Definition> = visible().map(|(_, table)| (table.origin, &**table)).collect();
        self.schema.objects.retain(|_, object| {
            let Object::Sequence(own) = object else { return true };
            own.owner.is_none_or(|(table, slot)| by_origin.get(&table).is_some_and(|it| !it.columns[slot].is_hidden()))
        });
        let is_dropped = |(id, object): &(&ObjectId, &Object)| {
            matches!(object, Object::Sequence(_)) && !self.schema.objects.contains_key(id)
        };
        let sequences = BTreeSet::from_iter(self.names.tables.objects.iter().filter(is_dropped).map(|(id, _)| *id));
        let lacks_parent = |key: &ForeignKey| {
            by_origin.get(&key.parent).is_none_or(|parent| parent.parent_key(&key.parent_slots).is_none())
        };
        let lacks_sequence = |all: &[Sequence]| all.iter().any(|it| sequences.contains(&it.origin()));
        for (id, table) in visible() {
            if !table.foreign_keys.iter().any(lacks_parent)
                && !table.columns.iter().any(|it| lacks_sequence(it.sequences()))
            {
                continue;
            } else if !cascade {
                return Err(needed(what, &table.name));
            }
            let table = self.schema.table(*id);
            table.foreign_keys.retain(|key| !lacks_parent(key));
            for column in table.columns.iter_mut().filter(|column| lacks_sequence(column.sequences())) {
                column.default = DefaultValue::Null;
            }
        }
        self.drop_views(what, cascade, |read| sequences.contains(&read.id))
    }
}

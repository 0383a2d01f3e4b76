//! The sequences of a backup, under the ids that they get in the cluster that restores it.

use std::collections::{BTreeMap, BTreeSet};

use windrow_catalog::{Column, Command, Object, ObjectId, Schema, Sequence};

use crate::backup::Contents;

/// The sequence objects that the backup's tables draw from or own.
pub fn needed_sequences(contents: &Contents) -> BTreeSet<ObjectId> {
    let columns = contents.tables.values().flat_map(|table| &table.columns);
    let mut needed: BTreeSet<_> = columns.flat_map(Column::sequences).map(Sequence::origin).collect();
    let is_restored = |origin: ObjectId| contents.tables.values().any(|table| table.origin == origin);
    for (id, object) in &contents.objects {
        if matches!(object, Object::Sequence(own) if own.owner.is_some_and(|(table, _)| is_restored(table))) {
            needed.insert(*id);
        }
    }
    needed
}

/// Each sequence as it is here, by its origin in the backup.
#[derive(Default)]
pub struct RestoredSequences {
    here: BTreeMap<ObjectId, Sequence>,
    /// Those that the cluster has already, and keeps.
    kept: BTreeSet<ObjectId>,
}

fn all_of(contents: &Contents) -> impl Iterator<Item = Sequence> {
    let objects = contents
        .objects
        .values()
        .filter_map(|it| if let Object::Sequence(own) = it { Some(&own.sequence) } else { None });
    let columns = contents.tables.values().flat_map(|table| &table.columns);
    objects.cloned().chain(columns.flat_map(|column| column.sequences().iter().map(|it| column.typed(it))))
}

impl RestoredSequences {
    /// Gives each a new id. With `is_partial`, one that none of the tables owns is the cluster's own of its name.
    pub fn number(schema: &mut Schema, contents: &Contents, is_partial: bool) -> Self {
        let mut restored = Self::default();
        for (id, object) in contents.objects.iter().filter(|_| is_partial) {
            let Object::Sequence(old) = object else { continue };
            let is_owned =
                old.owner.is_some_and(|(origin, _)| contents.tables.values().any(|table| table.origin == origin));
            let namesake = schema.objects.values().find_map(|object| match object {
                Object::Sequence(own) if (&own.schema, &own.name) == (&old.schema, &old.name) => Some(&own.sequence),
                _ => None,
            });
            if let Some(namesake) = namesake.filter(|_| !is_owned) {
                restored.here.insert(*id, namesake.clone());
                restored.kept.insert(*id);
            }
        }
        for old in all_of(contents) {
            restored.here.entry(old.origin()).or_insert_with(|| Sequence { id: schema.new_id(), origin: None, ..old });
        }
        restored
    }

    pub fn is_kept(&self, origin: ObjectId) -> bool {
        self.kept.contains(&origin)
    }

    /// The origin here of each, by its origin in the backup.
    pub fn new_ids(&self) -> impl Iterator<Item = (ObjectId, ObjectId)> {
        self.here.iter().map(|(old, new)| (*old, new.origin()))
    }

    pub fn renumber(&self, sequence: &mut Sequence) {
        if let Some(here) = self.here.get(&sequence.origin()) {
            sequence.clone_from(here);
        }
    }

    /// The commands that take each new counter to where the backup's was.
    pub fn resumptions(&self, contents: &Contents) -> Vec<Command> {
        let olds = BTreeMap::from_iter(all_of(contents).map(|old| (old.origin(), old)));
        let resume = |old: Sequence| {
            let sequence = self.here.get(&old.origin()).filter(|_| !self.is_kept(old.origin()))?.id;
            let taken = || contents.sequences.get(&old.id).map(|positions| old.counter_after(*positions));
            let counter = contents.counters.get(&old.id).copied().or_else(taken)?;
            Some(Command::SetCounter { sequence, last: counter.last, is_called: counter.is_called })
        };
        olds.into_values().filter_map(resume).collect()
    }
}

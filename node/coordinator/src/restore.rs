//! Filling the cluster from a backup.
//!
//! Rows are loaded like any others, so the cluster may have any size and every constraint is checked again.
//! The tables are filled in a schema of their own, and one edit of the catalog then puts all of them in place.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use windrow_access::Account;
use windrow_catalog::definition::{DEFAULT_SCHEMA, SHARDS_MAX};
use windrow_catalog::{Check, Definition, ForeignKey, Object, ObjectId, Schema, SchemaChange};
use windrow_cluster::Namespace;
use windrow_codec::scbf::{Field, RowGroup};
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_formats::cells;
use windrow_proto::admin::piece::Content;
use windrow_proto::admin::{self, RestoreOptions, RestoreResponse};
use windrow_shard::{Op, Timestamp, backup};
use windrow_sql::ddl::definition_of_foreign_key;
use windrow_syntax::quote_name;

use crate::backup::Contents;
use crate::define::redefine;
use crate::restored_sequences::{RestoredSequences, needed_sequences};
use crate::restored_types::{RestoredTypes, needed_types};
use crate::{BulkRows, Coordinator, Feed, Node, Source, StreamFormat};

/// The largest file that a backup may hold, which is far more than any segment has.
const FILE_BYTES_MAX: u64 = 256 << 20;

pub type Pieces = BoxStream<'static, Result<Content>>;

fn malformed(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_PARAMETER.error(format_args!("the backup is malformed: {cause}"))
}

async fn next(pieces: &mut Pieces) -> Result<Content> {
    pieces.try_next().await?.ok_or_else(|| malformed("it ends too soon"))
}

async fn read_file(file: &admin::File, pieces: &mut Pieces) -> Result<Bytes> {
    let length =
        Some(file.bytes).filter(|bytes| *bytes <= FILE_BYTES_MAX).ok_or_else(|| malformed("a file is too large"))?;
    windrow_common::memory::admit(2 * length as usize).await?;
    let mut data = Vec::with_capacity(length as usize);
    while data.len() < length as usize {
        let Content::Data(more) = next(pieces).await? else { return Err(malformed("a file is cut short")) };
        data.extend_from_slice(&more);
    }
    let is_sound = windrow_common::blocking::in_place(|| blake3::hash(&data) == file.blake3[..]);
    if is_sound { Ok(data.into()) } else { Err(malformed("a file fails its hash")) }
}

fn is_well_formed(table: &Definition) -> bool {
    let slots = table.indexes.iter().map(|it| &it.slots).chain(table.checks.iter().map(|it| &it.slots));
    slots.chain([&table.key, &table.shard_by]).flatten().all(|slot| *slot < table.columns.len())
        && !table.key.is_empty()
        && table.first_hashes.first() == Some(&0)
        && table.first_hashes.len() <= SHARDS_MAX
        && table.replicas > 0
}

struct Restore {
    contents: Contents,
    /// The backup's tables that are not to be restored.
    left_out: Vec<Definition>,
    replaces: bool,
    /// The schema that the tables are filled in.
    staging: String,
    /// The ids that the backup's enums and domains get here.
    types: parking_lot::Mutex<RestoredTypes>,
    sequences: parking_lot::Mutex<RestoredSequences>,
}

impl Restore {
    /// Adds the backup's tables to the staging schema, empty and under temporary names.
    fn stage(&self, schema: &mut Schema) -> Result<()> {
        let id = schema.new_id();
        schema.objects.insert(id, Object::Schema(self.staging.clone()));
        // The tables' checks may name the types, so those take their places at once.
        *self.types.lock() = RestoredTypes::install(schema, &self.contents)?;
        *self.sequences.lock() = RestoredSequences::number(schema, &self.contents, !self.left_out.is_empty());
        for (id, old) in &self.contents.tables {
            let name = format!("t{id}");
            let home = self.staging.clone();
            let mut table = Definition {
                origin: ObjectId::NONE,
                schema: home,
                name,
                epoch: 0,
                checked_at: Timestamp::ZERO,
                filled_at: Timestamp::ZERO,
                foreign_keys: Vec::new(),
                ..old.clone()
            };
            for index in &mut table.indexes {
                index.name = format!("i{}", index.id);
                index.id = ObjectId::NONE;
                index.entries = None;
            }
            // The rows may break a check that is NOT VALID.
            table.checks.retain(|check| !check.is_unvalidated);
            table.checks.iter_mut().for_each(|check| check.id = ObjectId::NONE);
            for column in &mut table.columns {
                self.types.lock().renumber(column);
                column.sequences_mut().iter_mut().for_each(|sequence| self.sequences.lock().renumber(sequence));
            }
            is_well_formed(&table).then(|| schema.put(None, table)).ok_or_else(|| malformed("a table is not whole"))?;
        }
        Ok(())
    }

    /// The id of the staged table whose id in the backup is `old`.
    fn staged(&self, schema: &Schema, old: ObjectId) -> Result<ObjectId> {
        let found =
            schema.tables.iter().find(|(_, table)| table.schema == self.staging && table.name == format!("t{old}"));
        found
            .map(|(id, _)| *id)
            .ok_or_else(|| SqlState::CONFLICT.error("a table was dropped while it was being restored"))
    }

    fn unstage(&self, schema: &mut Schema) {
        schema.tables.retain(|_, table| table.schema != self.staging);
        schema.objects.retain(|_, object| *object != Object::Schema(self.staging.clone()));
    }

    /// Removes what a restore that has failed had added.
    fn undo(&self, schema: &mut Schema) -> Result<()> {
        self.unstage(schema);
        self.types.lock().uninstall(schema);
        Ok(())
    }

    /// Drops the tables, views, sequences and users whose names the backup uses. Fails if there are any and `replaces` is false.
    fn make_way(&self, schema: &mut Schema) -> Result<()> {
        let name_of = |object: &Object| match object {
            Object::View(view) => Some((view.schema.clone(), view.name.clone())),
            Object::User(user) => Some((String::new(), user.name.clone())),
            Object::Sequence(own) => Some((own.schema.clone(), own.name.clone())),
            Object::Schema(_) | Object::Type(_) | Object::Change(_) => None,
        };
        let of_table = |table: &Definition| (table.schema.clone(), table.name.clone());
        let objects = self.contents.objects.iter().filter(|(id, _)| !self.sequences.lock().is_kept(**id));
        let wanted = self.contents.tables.values().map(of_table).chain(objects.filter_map(|(_, it)| name_of(it)));
        let wanted: std::collections::BTreeSet<_> = wanted.collect();
        let mut gone = BTreeMap::new();
        let tables =
            schema.tables.extract_if(.., |_, table| table.made_for.is_none() && wanted.contains(&of_table(table)));
        gone.extend(tables.map(|(_, table)| (table.origin, table.name.clone())));
        let objects =
            schema.objects.extract_if(.., |_, object| name_of(object).is_some_and(|name| wanted.contains(&name)));
        gone.extend(objects.filter_map(|(id, object)| Some((id, name_of(&object)?.1))));
        if let Some(name) = gone.values().next()
            && !self.replaces
        {
            let taken = format!("{} exists already, and nothing was restored; --replace overwrites it", quoted(name));
            return Err(SqlState::NOT_NOW.error(taken));
        }
        schema.objects.retain(|_, object| !matches!(object, Object::Sequence(own) if own.owner.is_some_and(|(table, _)| gone.contains_key(&table))));
        for table in schema.tables.values() {
            let sequences = table.columns.iter().flat_map(|column| column.sequences()).map(|it| it.origin());
            if let Some(name) =
                table.foreign_keys.iter().map(|key| key.parent).chain(sequences).find_map(|id| gone.get(&id))
            {
                let (table, name) = (quoted(&table.name), quoted(name));
                return Err(SqlState::NOT_NOW
                    .error(format_args!("table {table} depends on {name}, which would be replaced; restore it too")));
            }
        }
        for object in schema.objects.values() {
            if let Object::View(view) = object
                && let Some(name) = view.reads.iter().find_map(|read| gone.get(&read.id))
            {
                let view = quoted(&view.name);
                let name = quoted(name);
                return Err(SqlState::NOT_NOW
                    .error(format_args!("view {view} reads {name}, which would be replaced; drop it first")));
            }
        }
        Ok(())
    }

    /// Moves the staged tables to their real schemas and names, and adds the backup's other objects.
    fn install(&self, schema: &mut Schema) -> Result<()> {
        self.make_way(schema)?;
        let mut new_ids = BTreeMap::new();
        let mut homes = Vec::new();
        for (old_id, old) in &self.contents.tables {
            let id = self.staged(schema, *old_id)?;
            let mut table =
                Definition { schema: old.schema.clone(), name: old.name.clone(), ..schema.table(id).clone() };
            table.indexes.iter_mut().zip(&old.indexes).for_each(|(index, old)| index.name.clone_from(&old.name));
            table.checks.extend(
                old.checks.iter().filter(|it| it.is_unvalidated).map(|it| Check { id: ObjectId::NONE, ..it.clone() }),
            );
            new_ids.insert(old.origin, schema.put(Some(id), table));
            homes.push(Object::Schema(old.schema.clone()));
        }
        self.unstage(schema);
        new_ids.extend(self.types.lock().new_ids());
        let sequences = self.sequences.lock();
        let is_installed = |(id, object): &(&ObjectId, &Object)| {
            matches!(object, Object::Type(_) | Object::Change(_)) || sequences.is_kept(**id)
        };
        let others = self.contents.objects.iter().filter(|it| !is_installed(it));
        new_ids.extend(others.clone().map(|(old, _)| (*old, schema.new_id())));
        new_ids.extend(sequences.new_ids());
        let of_sequence = |(_, object): (_, &Object)| {
            if let Object::Sequence(own) = object { Some(own.schema.clone()) } else { None }
        };
        homes.extend(others.clone().filter_map(of_sequence).map(Object::Schema));
        let objects = others.map(|(old, object)| (new_ids.get(old).copied(), object.clone()));
        for (id, mut object) in objects.chain(homes.into_iter().map(|home| (None, home))) {
            if let Object::Sequence(own) = &mut object {
                sequences.renumber(&mut own.sequence);
                own.owner = own.owner.and_then(|(table, slot)| Some((*new_ids.get(&table)?, slot)));
            }
            if let Object::View(view) = &mut object {
                view.columns.iter_mut().for_each(|column| self.types.lock().renumber(column));
                for read in &mut view.reads {
                    read.id = *new_ids.get(&read.id).ok_or_else(|| malformed("a view reads what is not in it"))?;
                }
            }
            if object != Object::Schema(DEFAULT_SCHEMA.into()) && !schema.objects.values().any(|other| *other == object)
            {
                let id = id.unwrap_or_else(|| schema.new_id());
                schema.objects.insert(id, object);
            }
        }
        Ok(())
    }

    /// The name, as SQL, of the table that a foreign key of the backup refers to: a staged one, or else the cluster's.
    fn parent_of(&self, key: &ForeignKey, node: &Node) -> Result<(&Definition, String)> {
        if let Some((id, parent)) = self.contents.tables.iter().find(|(_, table)| table.origin == key.parent) {
            return Ok((parent, format!("{}.t{id}", self.staging)));
        }
        let parent = self.left_out.iter().find(|table| table.origin == key.parent);
        let parent = parent.ok_or_else(|| malformed("a foreign key refers to what is not in it"))?;
        let names = Namespace { tables: node.catalog.tables(), ..Namespace::default() };
        if names.table(&[parent.schema.clone(), parent.name.clone()]).is_err() {
            let (key, parent) = (quoted(&key.name), quoted(&parent.name));
            return Err(SqlState::NOT_NOW.error(format_args!(
                "foreign key {key} refers to table {parent}, which does not exist; restore that too"
            )));
        }
        Ok((parent, format!("{}.{}", quote_name(&parent.schema), quote_name(&parent.name))))
    }

    /// The statements that give the staged tables their foreign keys, and so check their rows.
    fn foreign_keys(&self, node: &Node) -> Result<Vec<String>> {
        let mut statements = Vec::new();
        for (id, table) in &self.contents.tables {
            for key in &table.foreign_keys {
                let (parent, parent_name) = self.parent_of(key, node)?;
                let is_whole = key.slots.iter().chain(&key.slots_to_set).all(|slot| *slot < table.columns.len())
                    && key.parent_slots.iter().all(|slot| *slot < parent.columns.len());
                if !is_whole {
                    return Err(malformed("a foreign key is not whole"));
                }
                let definition = definition_of_foreign_key(key, table, parent, &parent_name);
                statements.push(format!(
                    "ALTER TABLE {}.t{id} ADD CONSTRAINT {} {definition}",
                    self.staging,
                    quote_name(&key.name)
                ));
            }
        }
        Ok(statements)
    }

    /// Loads the table whose first file is `piece`, and returns its row count. Leaves `piece` just past its files.
    async fn fill(&self, node: &Node, loader: &Coordinator, piece: &mut Content, pieces: &mut Pieces) -> Result<u64> {
        let Content::File(admin::File { table: id, .. }) = *piece else { return Err(malformed("data has no file")) };
        let id = ObjectId(id);
        let table = self.contents.tables.get(&id).ok_or_else(|| malformed("a file has no table"))?;
        let columns = table.visible().map(|(slot, _)| table.scanned(slot)).collect::<Result<Vec<_>>>()?;
        let fields: Arc<[_]> = table.visible().map(|(_, column)| Field::new(&column.name, column.ty)).collect();
        let name = format!("{}.t{id}", self.staging);
        let mut reader = backup::Reader::default();
        let mut expected = 0;
        loader.start_stream(name, StreamFormat::Tagged([].into()), Op::Insert, None, false).await?;
        while let Content::File(file) = &*piece
            && file.table == id.0
        {
            let morsels = reader.morsels(&node.env, &file.kind, read_file(file, pieces).await?);
            for morsel in morsels.map_err(|error| table.explain(error))? {
                let group = windrow_common::blocking::in_place(|| {
                    let arrays = morsel.read(&columns, &[]).map_err(|error| table.explain(error))?;
                    let cells = arrays.iter().zip(&columns).map(|(array, column)| cells::cells(&[array], column.ty));
                    Ok::<_, Error>(RowGroup { rows: morsel.rows(), columns: cells.collect::<Result<_>>()? })
                })?;
                loader.feed_stream(Feed::Whole(BulkRows::Columnar { fields: fields.clone(), group })).await?;
            }
            expected += file.rows;
            *piece = next(pieces).await?;
        }
        let rows = loader.commit_stream().await?;
        if rows == expected {
            Ok(rows)
        } else {
            Err(malformed(format_args!("it has {rows} rows, and lists {expected}")))
        }
    }
}

/// Restores a backup. The future must be run to its end, since that is where a failure is cleaned up.
pub fn restore(node: Arc<Node>, account: Account, mut pieces: Pieces) -> BoxFuture<'static, Result<RestoreResponse>> {
    Box::pin(async move {
        let catalog = &node.catalog;
        let (Content::Options(RestoreOptions { tables, replace }), Content::Catalog(json)) =
            (next(&mut pieces).await?, next(&mut pieces).await?)
        else {
            return Err(malformed("it does not begin with its options and its catalog"));
        };
        let mut contents: Contents = serde_json::from_str(&json).map_err(malformed)?;
        let mut notes = Vec::new();
        let mut left_out = Vec::new();
        if !tables.is_empty() {
            left_out.extend(contents.tables.extract_if(.., |id, _| !tables.contains(&id.0)).map(|(_, table)| table));
            let (types, sequences) = (needed_types(&contents), needed_sequences(&contents));
            contents.objects.retain(|id, _| types.contains(id) || sequences.contains(id));
        }
        if !node.authenticator.has_password()
            && contents.objects.extract_if(.., |_, it| matches!(it, Object::User(_))).count() > 0
        {
            notes.push("Its users were left out, since this node has no password.".into());
        }
        let restore = Restore {
            contents,
            left_out,
            types: Default::default(),
            sequences: Default::default(),
            replaces: replace,
            staging: format!("restoring_{:08x}", fastrand::u32(..)),
        };
        // A dry run on a copy of the schema finds clashes of names before any row has been sent.
        catalog.require_locks("a restore").await?;
        catalog.timestamp().await?;
        let foreign_keys = restore.foreign_keys(&node)?;
        let mut trial = catalog.tables().edit();
        restore.stage(&mut trial)?;
        restore.install(&mut trial).and_then(|()| trial.check())?;

        let work = async {
            redefine(catalog, |schema| restore.stage(schema)).await?;
            let loader = Coordinator::start(node.clone(), account);
            let mut piece = next(&mut pieces).await?;
            let mut rows = 0;
            while piece != Content::End(true) {
                rows += restore.fill(&node, &loader, &mut piece, &mut pieces).await?;
            }
            for sql in foreign_keys {
                loader.execute(Source::Text(sql), Default::default(), false).await?;
            }
            // The catalog keeps a counter only while a table, an object or an open change may need it.
            let holding = node.transactions.begin_commit().await?;
            let change = Object::Change(SchemaChange { txn: holding.txn(), statements: 0, committed: None });
            let hold = |schema: &mut Schema| {
                let id = schema.new_id();
                schema.objects.insert(id, change.clone());
                Ok(())
            };
            redefine(catalog, hold).await?;
            let resumptions = restore.sequences.lock().resumptions(&restore.contents);
            for command in resumptions {
                catalog.propose(command).await?;
            }
            let install =
                |schema: &mut Schema| match schema.objects.extract_if(.., |_, object| *object == change).count() {
                    0 => Err(SqlState::CONFLICT.error("the restore was given up while this node was out of reach")),
                    _ => restore.install(schema),
                };
            redefine(catalog, install).await.map(|()| rows)
        };
        let restored = work.await;
        if restored.is_err() && redefine(catalog, |schema| restore.undo(schema)).await.is_err() {
            tracing::warn!("a restore has failed; remove what it left with DROP SCHEMA {} CASCADE", restore.staging);
        }
        Ok(RestoreResponse { tables: restore.contents.tables.len() as u64, rows: restored?, notes })
    })
}

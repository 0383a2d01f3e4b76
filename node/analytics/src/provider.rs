//! One scan of a table, as DataFusion sees it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::join_all;
use windrow_cluster::call::Call;
use windrow_cluster::{Drafts, Table, TableDraft};
use windrow_shard::Timestamp;
use windrow_shard::consensus::NodeId;
use windrow_shard::scan::{Column, Filter, Morsel, Summary};
use windrow_sql::access::Seek;

use crate::distributed::{ScanSpec, ShardScanExec};
use crate::errors::external;
use crate::job::Job;
use crate::scan::{Found, ScanExec, columns, index_names, keep_first};

#[derive(Clone)]
pub struct Provider {
    table: Arc<Table>,
    snapshot: Timestamp,
    columns: Arc<[Column]>,
    schema: SchemaRef,
    seek: Arc<Seek>,
    /// Any so many rows will do.
    limit: Option<usize>,
    draft: Option<Arc<TableDraft>>,
}

impl std::fmt::Debug for Provider {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.table.definition.name)
    }
}

impl Provider {
    /// `named` has each column's name and slot.
    pub fn new(
        table: Arc<Table>,
        snapshot: Timestamp,
        named: &[(String, usize)],
        seek: Seek,
        limit: Option<usize>,
    ) -> Result<Self> {
        table.check_readable(snapshot).map_err(external)?;
        let (columns, schema) =
            columns(&table.definition, snapshot, &Vec::from_iter(named.iter().map(|(_, slot)| *slot)))?;
        let fields: Vec<_> = schema
            .fields()
            .iter()
            .zip(named)
            .map(|(field, (name, _))| field.as_ref().clone().with_name(name))
            .collect();
        Ok(Self {
            table,
            snapshot,
            columns: columns.into(),
            schema: Schema::new(fields).into(),
            seek: seek.into(),
            limit,
            draft: None,
        })
    }

    /// The same columns of a transaction's own rows.
    pub fn of_draft(&self, draft: Arc<TableDraft>) -> Self {
        Self { draft: Some(draft), ..self.clone() }
    }

    /// `None` unless this node leads all of the shards. An error is met again, and named, on the other path.
    async fn morsels_here(&self, shards: &[usize], filter: &Filter) -> Option<Found> {
        let led: Vec<_> = shards.iter().map(|place| self.table.shards[*place].leading()).collect::<Option<_>>()?;
        let views = join_all(led.iter().map(|shard| shard.view(self.snapshot))).await;
        let views: Vec<_> = views.into_iter().map(|view| view.ok()).collect::<Option<_>>()?;
        let found = views.iter().map(|view| view.narrowed(self.snapshot, filter).ok());
        let (morsels, indexes): (Vec<_>, Vec<_>) = found.collect::<Option<_>>()?;
        let (all, indexes) = (self.table.shards.len(), indexes.into_iter().flatten().collect());
        Some(Found {
            morsels: morsels.into_iter().flatten().collect(),
            access: format!("shards={}/{all}{}", shards.len(), index_names(&self.table.definition, &indexes)),
            table_rows: Some(views.iter().map(|view| view.stored_rows()).sum::<usize>() * all / shards.len().max(1)),
        })
    }

    /// Each shard's leader, which this waits for, and the rows that a scan will read there. Also a summary of each slot,
    /// and the indexes that are of use.
    async fn locate(
        &self,
        shards: &[usize],
        filter: &Filter,
        slots: &[usize],
    ) -> windrow_codec::Result<(Vec<(usize, NodeId, u64)>, Vec<Summary>, BTreeSet<u64>)> {
        let count = Call::Count { snapshot: self.snapshot, filter: filter.clone(), slots: slots.into() };
        let answers = join_all(shards.iter().map(|place| self.table.shards[*place].locate(count.clone()))).await;
        let located = self.table.gather(shards.iter().copied().zip(answers).collect())?;
        let summary = |column| {
            located
                .iter()
                .filter_map(|(_, it)| it.summaries.get(column).copied())
                .fold(Summary::default(), Summary::and)
        };
        let leaders =
            shards.iter().zip(&located).map(|(place, (node, answer))| (*place, *node, answer.rows.unwrap_or(0)));
        let indexes = located.iter().flat_map(|(_, answer)| &answer.indexes).copied().collect();
        Ok((leaders.collect(), (0..slots.len()).map(summary).collect(), indexes))
    }
}

#[async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let job = Job::of(session.config());
        let partitions = session.config().target_partitions();
        let mut bounds = Vec::new();
        let mut found = match (&self.draft, &*self.seek) {
            (Some(draft), _) => {
                let own = draft
                    .shards
                    .values()
                    .map(|shard| shard.morsels(&draft.env).map_err(|error| external(self.table.explain(error))));
                Found {
                    morsels: own.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect(),
                    access: "uncommitted".into(),
                    table_rows: None,
                }
            }
            (None, Seek::Keys(addresses)) => {
                job.shards.fetch_add(
                    BTreeSet::from_iter(addresses.iter().map(|address| address.shard)).len() as u64,
                    Relaxed,
                );
                let records = self.table.get_all(&Drafts::new(), addresses, self.snapshot).await.map_err(external)?;
                // Small morsels, since any row may be large.
                let morsels = records.chunks(64).map(|records| Morsel::of_records(records.to_vec())).collect();
                Found { morsels, access: format!("keys={}", addresses.len()), table_rows: None }
            }
            (None, Seek::Shards { shards, filter, .. }) => {
                job.shards.fetch_add(shards.len() as u64, Relaxed);
                bounds.clone_from(&filter.bounds);
                match self.morsels_here(shards, filter).await {
                    Some(found) => found,
                    None => return self.scan_elsewhere(shards, filter, &job, partitions).await,
                }
            }
        };
        found.morsels = keep_first(found.morsels, self.limit);
        Ok(Arc::new(ScanExec::new(
            self.table.clone(),
            found,
            self.columns.clone(),
            bounds.into(),
            self.schema.clone(),
            partitions,
        )))
    }
}

impl Provider {
    /// The scan of shards that other nodes may lead.
    async fn scan_elsewhere(
        &self,
        shards: &[usize],
        filter: &Filter,
        job: &Job,
        partitions: usize,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let slots: Vec<_> = self.columns.iter().map(|column| column.slot).collect();
        let (shards, summaries, indexes) = self.locate(shards, filter, &slots).await.map_err(external)?;
        job.add_nodes(
            std::iter::once(self.table.shards[0].locator.peers.me()).chain(shards.iter().map(|(_, node, _)| *node)),
        );
        let spec = ScanSpec {
            table: (self.table.id, self.table.definition.full_name()),
            fields: self.schema.fields().iter().map(|field| (field.name().clone(), field.is_nullable())).collect(),
            snapshot: self.snapshot,
            slots,
            filter: filter.clone(),
            indexes,
            limit: self.limit,
            shards,
            summaries,
            partitions,
        };
        Ok(Arc::new(ShardScanExec::new(self.table.clone(), spec)?))
    }
}

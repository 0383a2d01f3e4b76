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
use windrow_cluster::call::Count;
use windrow_cluster::{Drafts, Table, TableDraft};
use windrow_shard::Timestamp;
use windrow_shard::consensus::NodeId;
use windrow_shard::scan::{Bound, Column, Filter, Morsel, Summary};
use windrow_sql::Spread;
use windrow_sql::access::Seek;

use crate::distributed::{ScanSpec, ShardScanExec};
use crate::errors::external;
use crate::job::Job;
use crate::scan::{Found, ScanExec, columns, index_names, keep_first};

/// Rows for each core that a node scans by itself, if it has a replica of every shard. A core gets through them in tens
/// of milliseconds, which is about what planning stages and moving their rows would add.
const HOME_ROWS_PER_CORE_MAX: usize = 4 << 20;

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

    /// The morsels of the shards that this node's replicas serve, and whether those are all. An error is met again, and
    /// named, on the other path.
    async fn morsels_at_home(&self, shards: &[usize], filter: &Filter) -> (Found, bool) {
        let views = join_all(shards.iter().map(|place| self.table.shards[*place].view_at_home(self.snapshot))).await;
        let mut morsels = Vec::new();
        let mut indexes = BTreeSet::new();
        let mut stored_rows = Vec::new();
        for view in views.into_iter().flatten() {
            if let Ok((found, used)) = view.narrowed(self.snapshot, filter) {
                morsels.extend(found);
                indexes.extend(used);
                stored_rows.push(view.stored_rows());
            }
        }
        let all = self.table.shards.len();
        let access = format!("shards={}/{all}{}", shards.len(), index_names(&self.table.definition, &indexes));
        let table_rows = Some(stored_rows.iter().sum::<usize>() * all / stored_rows.len().max(1));
        (Found { morsels, access, table_rows }, stored_rows.len() == shards.len())
    }

    /// Whether a scan that could run at home had better be shared with the shards' leaders.
    fn is_worth_spreading(&self, shards: &[usize], found: &Found, spread: Spread, cores: usize) -> bool {
        let rows = || found.morsels.iter().map(Morsel::rows).sum::<usize>().min(self.limit.unwrap_or(usize::MAX));
        let is_wanted = match spread {
            Spread::Auto => rows() > HOME_ROWS_PER_CORE_MAX * cores,
            Spread::Always => true,
            Spread::Never => false,
        };
        is_wanted && shards.iter().any(|place| self.table.shards[*place].leading().is_none())
    }

    fn scan_of(&self, found: Found, bounds: &[Bound], partitions: usize) -> ScanExec {
        ScanExec::new(self.table.clone(), found, self.columns.clone(), bounds.into(), self.schema.clone(), partitions)
    }

    /// Each shard's leader, which this waits for, and the rows that a scan will read there. Also a summary of each slot,
    /// and the indexes that are of use.
    async fn locate(
        &self,
        shards: &[usize],
        filter: &Filter,
        slots: &[usize],
    ) -> windrow_codec::Result<(Vec<(usize, NodeId, u64)>, Vec<Summary>, BTreeSet<u64>)> {
        let count = Count { snapshot: self.snapshot, filter: filter.clone(), slots: slots.into() };
        let answers = join_all(shards.iter().map(|place| self.table.shards[*place].locate(count.clone()))).await;
        let located = self.table.gather(shards.iter().copied().zip(answers).collect())?;
        let summary = |column| {
            located
                .iter()
                .filter_map(|it| it.answer.summaries.get(column).copied())
                .fold(Summary::default(), Summary::and)
        };
        let leaders = shards.iter().zip(&located).map(|(place, it)| (*place, it.leader, it.answer.rows));
        let indexes = located.iter().flat_map(|it| &it.answer.indexes).copied().collect();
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
                let (found, is_whole) = self.morsels_at_home(shards, filter).await;
                if !is_whole || self.is_worth_spreading(shards, &found, job.spread, partitions) {
                    let specimen = (!found.morsels.is_empty()).then(|| self.scan_of(found, &bounds, partitions));
                    return self.scan_elsewhere(shards, filter, specimen, &job, partitions).await;
                }
                found
            }
        };
        found.morsels = keep_first(found.morsels, self.limit);
        Ok(Arc::new(self.scan_of(found, &bounds, partitions)))
    }
}

impl Provider {
    /// The scan of shards that other nodes may lead.
    async fn scan_elsewhere(
        &self,
        shards: &[usize],
        filter: &Filter,
        specimen: Option<ScanExec>,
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
            definition: self.table.is_uncommitted.then(|| self.table.definition.clone()),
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
        Ok(Arc::new(ShardScanExec::new(self.table.clone(), spec, specimen)?))
    }
}

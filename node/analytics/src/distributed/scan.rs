//! The plan node for a scan of shards that other nodes may lead. It takes its views when it runs.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs};
use futures::future::join_all;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;
use windrow_catalog::{Definition, ObjectId};
use windrow_cluster::call::classify;
use windrow_cluster::{Catalog, Table, no_such_table};
use windrow_formats::arrow;
use windrow_rpc::NoAnswer;
use windrow_rpc::wire::{self, Packets};
use windrow_shard::consensus::NodeId;
use windrow_shard::scan::{Column, Filter, Morsel, Summary};
use windrow_shard::{ShardError, Timestamp};

use super::{Work, batches};
use crate::errors::{explain, external};
use crate::job::Job;
use crate::scan::{Keys, ScanExec, Source, columns, index_names, keep_first, listed, properties, read, statistics};

#[derive(Clone, Serialize, Deserialize)]
pub struct ScanSpec {
    /// Its id and its name.
    pub table: (ObjectId, String),
    /// Present if the transaction has changed the table, so that no other node has its definition.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub definition: Option<Arc<Definition>>,
    pub snapshot: Timestamp,
    pub slots: Vec<usize>,
    /// Each one's name and whether it may be NULL, which another node's catalog may have otherwise by now.
    pub fields: Vec<(String, bool)>,
    pub summaries: Vec<Summary>,
    pub filter: Filter,
    /// Those that were of use in planning.
    pub indexes: BTreeSet<u64>,
    pub limit: Option<usize>,
    /// Each shard's place in the table, its leader and its rows, as they were found in planning.
    pub shards: Vec<(usize, NodeId, u64)>,
    pub partitions: usize,
}

/// The morsels of the shards that this node's replicas serve, and the places of the rest.
struct Opened {
    here: Arc<Source>,
    elsewhere: Vec<usize>,
}

#[derive(Clone)]
pub struct ShardScanExec(Arc<Scan>);

struct Scan {
    spec: ScanSpec,
    table: Arc<Table>,
    columns: Vec<Column>,
    schema: SchemaRef,
    properties: Arc<PlanProperties>,
    /// The part of the scan that the coordinator's own replicas have, which stands for the whole in estimates.
    specimen: Option<ScanExec>,
    offered: Mutex<Vec<(usize, Keys)>>,
    opened: OnceCell<Opened>,
}

/// The first packet of an answer to [`Work::Scan`]. The inner error is a refusal.
type Opening = Result<Result<(), windrow_codec::Error>, NoAnswer>;

impl ShardScanExec {
    pub fn new(table: Arc<Table>, spec: ScanSpec, specimen: Option<ScanExec>) -> Result<Self> {
        let columns = columns(&table.definition, spec.snapshot, &spec.slots)?.0;
        let fields =
            columns.iter().zip(&spec.fields).map(|(column, (name, nullable))| arrow::field(name, column.ty, *nullable));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let properties = properties(schema.clone(), spec.partitions);
        let offered = Mutex::default();
        Ok(Self(Arc::new(Scan {
            spec,
            table,
            columns,
            schema,
            properties,
            specimen,
            offered,
            opened: OnceCell::new(),
        })))
    }

    pub fn spec(&self) -> &ScanSpec {
        &self.0.spec
    }

    pub fn definition(&self) -> &Definition {
        &self.0.table.definition
    }

    pub fn specimen(&self) -> Option<&ScanExec> {
        self.0.specimen.as_ref()
    }

    pub fn rows(&self) -> u64 {
        self.0.spec.shards.iter().map(|(.., rows)| rows).sum()
    }

    /// As [`ScanExec::offer`].
    pub fn offer(&self, column: usize, keys: Keys) {
        self.0.offered.lock().push((column, keys));
    }

    pub fn find(catalog: &Catalog, spec: ScanSpec) -> windrow_codec::Result<Self> {
        let table = catalog.tables().by_id.get(&spec.table.0).cloned();
        let mut table = table.ok_or_else(|| no_such_table(&spec.table.1))?;
        if let Some(definition) = &spec.definition {
            table = Table::uncommitted(table.id, definition.clone(), table.shards.clone());
        }
        Self::new(table, spec, None).map_err(explain)
    }

    /// The scan of the shards that are chosen, each by its place and its leader.
    pub fn share(&self, is_chosen: impl Fn(usize, NodeId) -> bool) -> Self {
        let Scan { spec, table, columns, schema, properties, .. } = &*self.0;
        let (mut spec, table, columns, schema) = (spec.clone(), table.clone(), columns.clone(), schema.clone());
        spec.shards.retain(|(place, node, _)| is_chosen(*place, *node));
        Self(Arc::new(Scan {
            spec,
            table,
            columns,
            schema,
            properties: properties.clone(),
            specimen: None,
            offered: Mutex::default(),
            opened: OnceCell::new(),
        }))
    }

    /// Answers a node that reads one shard from here.
    pub async fn serve(self, place: usize) -> Packets {
        let opened = self.0.morsels(place).await;
        let (opening, batches): (Opening, _) = match opened {
            Ok(Ok(morsels)) => (Ok(Ok(())), Some(self.0.clone().read_all(morsels))),
            Ok(Err(error)) => (Ok(Err(self.0.table.explain(error))), None),
            Err(miss) => (Err(miss), None),
        };
        let batches = batches.map(|batches| batches::encode(self.0.schema.clone(), batches.map_err(explain).boxed()));
        stream::iter([Ok(wire::to_json(&opening))]).chain(stream::iter(batches).flatten()).boxed()
    }
}

type Batches = BoxStream<'static, Result<RecordBatch>>;

impl Scan {
    async fn morsels(&self, place: usize) -> Result<Result<Vec<Morsel>, ShardError>, NoAnswer> {
        let (ScanSpec { snapshot, filter, limit, .. }, route) = (&self.spec, &self.table.shards[place]);
        let shard = route.local.load_full().ok_or(NoAnswer::NotLeader(None))?;
        let view = route.locator.unless_shunned(route.locator.peers.me(), || shard.view(*snapshot).map(Ok)).await?;
        let morsels = view.and_then(|view| view.narrowed(*snapshot, filter));
        classify(morsels.map(|(morsels, _)| keep_first(morsels, *limit)), &shard)
    }

    /// An error here is met again, and named, when the shard is fetched from its leader.
    async fn open(&self) -> Opened {
        let ScanSpec { snapshot, filter, limit, shards, .. } = &self.spec;
        let views = join_all(shards.iter().map(|(place, ..)| self.table.shards[*place].view_at_home(*snapshot))).await;
        let mut morsels = Vec::new();
        let mut elsewhere = Vec::new();
        for ((place, ..), view) in shards.iter().zip(views) {
            match view.and_then(|view| view.narrowed(*snapshot, filter).ok()) {
                Some((found, _)) => morsels.extend(keep_first(found, *limit)),
                None => elsewhere.push(*place),
            }
        }
        let columns = self.columns.as_slice().into();
        let here =
            Source::new(self.table.clone(), morsels, columns, filter.bounds.as_slice().into(), self.schema.clone());
        // A runtime filter is for all of a scan's rows or for none, and those from elsewhere come unfiltered.
        if elsewhere.is_empty() {
            here.offered.lock().append(&mut self.offered.lock());
        }
        Opened { here, elsewhere }
    }

    fn read(&self, morsel: &Morsel) -> Result<RecordBatch> {
        read(&self.table, morsel, &self.columns, &self.spec.filter.bounds, &[], &self.schema)
    }

    fn read_all(self: Arc<Self>, morsels: Vec<Morsel>) -> Batches {
        stream::iter(morsels).map(move |morsel| self.read(&morsel)).boxed()
    }

    /// The rows of one shard, from whichever node leads it.
    async fn fetch(self: Arc<Self>, place: usize, catalog: Arc<Catalog>, job: Arc<Job>) -> Result<Batches> {
        let attempt = async |node: NodeId| {
            if node == catalog.peers.me() {
                let morsels = self.morsels(place).await?.map_err(|error| self.table.explain(error));
                return Ok(morsels.map(|morsels| self.clone().read_all(morsels)));
            }
            let spec = ScanSpec { shards: Vec::new(), ..self.spec.clone() };
            let work = Work::Scan { catalog: catalog.applied(), spec, place };
            let mut packets = catalog.peers.open(node, &work, None);
            let opening: Opening = wire::next_json(&mut packets).await.map_err(|_| NoAnswer::Unanswered)?;
            let batches = batches::decode(packets, job.clone()).map_err(external).boxed();
            Ok(opening?.map(|()| batches))
        };
        let sought = self.table.shards[place].locator.call_leader(|node| attempt(node).boxed()).await;
        let batches = sought.answer.and_then(|(_, batches)| batches);
        batches.map_err(|error| external(self.table.explain(error.into())))
    }

    /// Morsels are dealt round the partitions, and so are the shards that are elsewhere.
    async fn partition(self: Arc<Self>, partition: usize, catalog: Arc<Catalog>, job: Arc<Job>) -> Result<Batches> {
        let (opened, step) = (self.opened.get_or_init(|| self.open()).await, self.spec.partitions);
        let elsewhere: Vec<_> = opened.elsewhere.iter().copied().skip(partition).step_by(step).collect();
        let source = opened.here.clone();
        let here = stream::iter((partition..source.morsels.len()).step_by(step)).map(move |number| source.read(number));
        let fetch = move |place| self.clone().fetch(place, catalog.clone(), job.clone());
        Ok(here.chain(stream::iter(elsewhere).then(fetch).try_flatten()).boxed())
    }
}

impl fmt::Debug for ShardScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for ShardScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scan { spec, table, .. } = &*self.0;
        let nodes: BTreeSet<_> = spec.shards.iter().map(|(_, node, _)| node).collect();
        write!(
            f,
            "ShardScanExec: table={}, shards={}/{}{}, nodes=[{}], rows={}, columns=[{}]",
            spec.table.1,
            spec.shards.len(),
            table.shards.len(),
            index_names(&table.definition, &spec.indexes),
            listed(nodes),
            self.rows(),
            listed(spec.slots.iter().map(|slot| table.definition.columns[*slot].name.escape_debug()))
        )
    }
}

impl ExecutionPlan for ShardScanExec {
    fn name(&self) -> &str {
        "ShardScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.0.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], arguments: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let spec = &self.0.spec;
        let rows = spec.shards.iter().map(|(.., rows)| *rows as usize).sum();
        let count = match arguments.partition() {
            None if spec.filter.bounds.is_empty() && spec.filter.probes.is_empty() && spec.limit.is_none() => {
                Precision::Exact(rows)
            }
            None => Precision::Inexact(rows),
            Some(_) => Precision::Inexact(rows / spec.partitions),
        };
        Ok(statistics(&self.0.table.definition, &self.0.columns, &spec.summaries, &self.0.schema, count))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (catalog, job) = (super::catalog(context.session_config())?, Job::of(context.session_config()));
        let batches = stream::once(self.0.clone().partition(partition, catalog, job)).try_flatten().boxed();
        Ok(Box::pin(cooperative(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }
}

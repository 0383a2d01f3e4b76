//! The catalog's actor: it owns the catalog's Raft group, and starts and removes shards to match.

use std::collections::{HashSet, VecDeque};
use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use arc_swap::ArcSwap;
use kameo::Actor;
use kameo::actor::{ActorRef, WeakActorRef};
use kameo::mailbox::{MailboxReceiver, Signal};
use kameo::message::{Context, Message};
use tokio::sync::{mpsc, oneshot};
use tokio::task::block_in_place;
use windrow_codec::Result;
use windrow_shard::consensus::{Group, LogWriter, Position};
use windrow_shard::{Env, Shard, ShardConfig, Supervisor};

use super::db::{Command, Db, StoredTable};
use super::{GROUP_ID, NODE_ID, Table, Tables};
use crate::error;

pub struct CatalogActor {
    db: Db,
    group: Group,
    position: Position,
    durable: mpsc::UnboundedReceiver<()>,
    /// Who waits for which log index: one for each connection at most.
    proposals: VecDeque<(u64, oneshot::Sender<Result<()>>)>,
    tables: Arc<ArcSwap<Tables>>,
    /// Absent until the log has been applied, and the node knows which shards are its own.
    host: Option<Host>,
}

/// What it takes to run shards.
pub struct Host {
    pub env: Arc<Env>,
    pub supervisor: Supervisor,
    pub dir: PathBuf,
}

pub struct Propose(pub Command, pub oneshot::Sender<Result<()>>);
/// Starts the shards of every table.
pub struct StartShards(pub Host);
pub struct ReadState;

impl CatalogActor {
    pub fn open(db: Db, log: LogWriter, tables: Arc<ArcSwap<Tables>>) -> anyhow::Result<Self> {
        let (position, (written, durable)) = (db.state()?.position, mpsc::unbounded_channel());
        let group = Group::open(GROUP_ID, NODE_ID, position.clone(), log, move || _ = written.send(()))?;
        Ok(Self { db, group, position, durable, proposals: VecDeque::new(), tables, host: None })
    }

    /// A node that cannot keep its catalog cannot serve. What it has logged is applied at the next start.
    async fn advance(&mut self) {
        if let Err(error) = self.apply_committed().await {
            tracing::error!("stopping, because the catalog failed: {error:#}");
            std::process::exit(1);
        }
    }

    async fn apply_committed(&mut self) -> anyhow::Result<()> {
        self.group.advance();
        while let Some(entry) = self.group.next_committed() {
            let command = (!entry.data.is_empty()).then(|| serde_json::from_slice(&entry.data)).transpose()?;
            self.position.advance_to(entry);
            let answer = block_in_place(|| self.db.apply(command.as_ref(), &self.position))?;
            self.group.applied();
            self.group.truncate(self.position.clone());
            let changes_tables = matches!(command, Some(Command::CreateTable(_) | Command::DropTables { .. }));
            let dropped = if changes_tables { self.match_tables().await? } else { Vec::new() };
            let reply = self.proposals.pop_front_if(|(index, _)| *index == self.position.index);
            // Deleting files may take a while, and timestamps must not wait for it.
            tokio::spawn(async move {
                let shards = dropped.iter().flat_map(|table| &table.shards);
                for error in
                    futures::future::join_all(shards.map(Shard::destroy)).await.into_iter().filter_map(Result::err)
                {
                    tracing::warn!("a dropped table's files stay until the next start: {error}");
                }
                reply.map(|(_, reply)| reply.send(answer))
            });
        }
        Ok(())
    }

    /// Publishes the tables that the database has, and returns those that it has no more.
    async fn match_tables(&mut self) -> anyhow::Result<Vec<Arc<Table>>> {
        let Some(host) = &self.host else { return Ok(Vec::new()) };
        let mut missing: HashSet<_> = self.db.table_ids()?.into_iter().collect();
        let mut by_name = self.tables.load().by_name.clone();
        let dropped: Vec<_> =
            by_name.extract_if(.., |_, table| !missing.remove(&table.id)).map(|(_, table)| table).collect();
        for id in missing {
            let stored = self.db.table(id)?;
            let table = host.start(stored).await;
            by_name.insert(table.definition.name.clone(), table.into());
        }
        self.tables.store(Tables { version: self.position.index, by_name }.into());
        dropped.iter().for_each(|table| table.dropped.store(true, SeqCst));
        Ok(dropped)
    }
}

impl Host {
    async fn start(&self, StoredTable { id, definition, shard_ids }: StoredTable) -> Table {
        let (key_columns, mut shards): (Arc<[usize]>, _) = (definition.key.as_slice().into(), Vec::new());
        for id in shard_ids {
            let (dir, key_columns) = (self.dir.join(id.to_string()), key_columns.clone());
            let config = ShardConfig { id, replica: NODE_ID, dir, key_columns };
            shards.push(Shard::start(&self.supervisor, self.env.clone(), config).await);
        }
        Table { id, definition: definition.into(), shards, turn: Default::default(), dropped: false.into() }
    }
}

impl Actor for CatalogActor {
    type Args = Self;
    type Error = Infallible;

    async fn on_start(this: Self, _: ActorRef<Self>) -> Result<Self, Infallible> {
        Ok(this)
    }

    async fn next(
        &mut self,
        _: WeakActorRef<Self>,
        mailbox: &mut MailboxReceiver<Self>,
    ) -> Result<Option<Signal<Self>>, Infallible> {
        loop {
            self.advance().await;
            tokio::select! {
                biased;
                Some(()) = self.durable.recv() => self.group.durable(),
                signal = mailbox.recv() => return Ok(signal),
            }
        }
    }
}

impl Message<Propose> for CatalogActor {
    type Reply = ();

    async fn handle(&mut self, Propose(command, reply): Propose, _: &mut Context<Self, ()>) {
        match self.group.propose(serde_json::to_vec(&command).expect("a command is plain data")) {
            Ok(index) => self.proposals.push_back((index, reply)),
            Err(refusal) => drop(reply.send(Err(error::from_shard(refusal)))),
        }
    }
}

impl Message<StartShards> for CatalogActor {
    type Reply = anyhow::Result<()>;

    async fn handle(&mut self, StartShards(host): StartShards, _: &mut Context<Self, Self::Reply>) -> Self::Reply {
        self.host = Some(host);
        self.match_tables().await.map(drop)
    }
}

impl Message<ReadState> for CatalogActor {
    type Reply = anyhow::Result<super::db::State>;

    async fn handle(&mut self, _: ReadState, _: &mut Context<Self, Self::Reply>) -> Self::Reply {
        self.db.state()
    }
}

//! The catalog's actor: it owns this node's member of the catalog's Raft group.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use kameo::Actor;
use kameo::actor::{ActorRef, WeakActorRef};
use kameo::error::ActorStopReason;
use kameo::mailbox::{MailboxReceiver, Signal};
use kameo::message::{Context, Message};
use tokio::sync::{mpsc, oneshot};
use windrow_catalog::state::Record;
use windrow_catalog::{Command, Db, GROUP_ID, State};
use windrow_codec::Result;
use windrow_rpc::NoAnswer;
use windrow_rpc::version::Version;
use windrow_shard::consensus::{Change, Envelope, Group, GroupConfig, LogWriter, Position, Ticker, member_id, node_of};
use windrow_shard::{Space, Timestamp};

use super::CopyCatalog;
use super::timestamps::Oracle;
use crate::{Catalog, Host};

enum Event {
    Durable,
    Fetched(Option<Box<(State, Position)>>),
}

/// Answers a proposal with the record's log index once it is applied, or with the reason that it was refused.
type Reply = oneshot::Sender<Result<Result<u64>, NoAnswer>>;

pub struct CatalogActor {
    catalog: Arc<Catalog>,
    db: Db,
    log: LogWriter,
    host: Host,
    pub group: Group,
    ticker: Ticker,
    /// The state as it was last saved to `db`.
    pub state: Arc<State>,
    /// The channel needs no bound, since at most one write and one fetch are under way at a time.
    events: (mpsc::UnboundedSender<Event>, mpsc::UnboundedReceiver<Event>),
    fetching: bool,
    /// Proposals that wait to be applied, each under its (index, term). Each connection has one at most.
    proposals: VecDeque<((u64, u64), Reply)>,
}

fn open_group(
    catalog: &Catalog,
    log: &LogWriter,
    saved: Position,
    events: mpsc::UnboundedSender<Event>,
) -> anyhow::Result<Group> {
    let transport = catalog.peers.clone();
    let seed = fastrand::u64(..);
    let config = GroupConfig {
        id: GROUP_ID.0,
        member: member_id(catalog.peers.me(), 0),
        slot: GROUP_ID.0,
        log: log.clone(),
        transport,
        seed,
        campaigns_first: false,
        broadcasts_commits: true,
        standing: catalog.standing.clone(),
    };
    Ok(Group::open(config, saved, move || drop(events.send(Event::Durable)))?)
}

impl CatalogActor {
    /// Opens the catalog's group, and starts the replicas that the saved state gives this node.
    pub async fn open(
        catalog: Arc<Catalog>,
        db: Db,
        position: Position,
        log: LogWriter,
        host: Host,
    ) -> anyhow::Result<Self> {
        let events = mpsc::unbounded_channel();
        let state = catalog.state();
        let group = open_group(&catalog, &log, position, events.0.clone())?;
        let mut actor = Self {
            catalog,
            db,
            log,
            host,
            group,
            ticker: Default::default(),
            state,
            events,
            fetching: false,
            proposals: Default::default(),
        };
        actor.publish().await;
        Ok(actor)
    }

    pub fn propose(&mut self, mut record: Record, reply: Reply) {
        let index = match &mut record.command {
            Command::Define(edit) if edit.commits.is_some() => {
                let oracle = self.catalog.oracle.load_full();
                oracle.and_then(|oracle| {
                    oracle.log_commit(|time| {
                        if let Command::Define(edit) = &mut record.command {
                            edit.time = Some(time);
                        }
                        self.log_record(&record)
                    })
                })
            }
            _ => self.log_record(&record),
        };
        match index {
            Some(index) => self.proposals.push_back(((index, self.group.term()), reply)),
            None => drop(reply.send(Err(NoAnswer::NotLeader(self.group.leader())))),
        }
    }

    fn log_record(&mut self, record: &Record) -> Option<u64> {
        self.group.propose(serde_json::to_vec(record).expect("a record is plain data"))
    }

    /// Takes in one of Raft's messages, and starts to fetch a copy of the catalog if the group needs one.
    pub fn receive(&mut self, envelope: Envelope) {
        if let Some(node) = self.group.step(envelope)
            && !self.fetching
        {
            let peers = self.catalog.peers.clone();
            let events = self.events.0.clone();
            self.fetching = true;
            tokio::spawn(async move {
                drop(events.send(Event::Fetched(peers.ask(node, &CopyCatalog).await.ok().map(Box::new))));
            });
        }
    }

    async fn handle(&mut self, event: Event) -> anyhow::Result<()> {
        match event {
            Event::Durable => self.group.durable(),
            Event::Fetched(copy) => {
                self.fetching = false;
                if let Some((state, position)) =
                    copy.map(|copy| *copy).filter(|(_, at)| at.index > self.group.commit_index())
                {
                    let position = Position { restored: true, ..position };
                    self.log.write(GROUP_ID.0, Change::Barrier).await;
                    self.save(&position, state).await?;
                    self.events = mpsc::unbounded_channel();
                    self.group = open_group(&self.catalog, &self.log, position, self.events.0.clone())?;
                    self.publish().await;
                }
            }
        }
        Ok(())
    }

    async fn save(&mut self, position: &Position, state: State) -> anyhow::Result<()> {
        let _operation = self.catalog.progress.begin();
        while !self.log.space.fits_record(0) {
            tokio::time::sleep(Space::PAUSE).await;
        }
        if let Some(latency) = self.log.space.disk.latency() {
            tokio::time::sleep(latency).await;
        }
        windrow_common::blocking::in_place(|| self.db.save(self.catalog.peers.me(), position, &self.state, &state))?;
        self.state = state.into();
        Ok(())
    }

    /// Makes the saved state take effect on this node: its links, routes, replicas and watchers.
    async fn publish(&mut self) {
        let catalog = &self.catalog;
        let state = &self.state;
        let nodes = state.nodes.iter().map(|(id, node)| (*id, node.addresses.grpc.as_str()));
        catalog.peers.update(nodes, |node| state.is_removed(node));
        let placement = &state.shards[&GROUP_ID];
        let joiners = placement.voters.iter().filter(|voter| !placement.settled.contains(voter));
        let nodes = placement.settled.iter().chain(joiners).copied().map(node_of).collect();
        catalog.locator.set_members(nodes, placement.settled_nodes());
        self.host.follow(catalog, state).await;
        catalog.has_locks.store(state.header.protocol >= Version::LOCKS, SeqCst);
        catalog.state.send_replace(state.clone());
        catalog.applied.send_replace(self.group.position().index);
    }

    /// Starts a timestamp oracle when this node begins to lead, and retires it when that term's leadership ends.
    fn follow_role(&mut self) {
        let term = self.group.is_serving().then(|| self.group.term());
        let oracle = &self.catalog.oracle;
        if oracle.load().as_ref().map(|oracle| oracle.term) != term {
            let new = term.map(|term| Oracle::new(term, Timestamp(self.state.header.timestamps_reserved)).into());
            oracle.swap(new).inspect(|old| old.retired.store(true, SeqCst));
            // Dropping the replies makes the waiting proposers ask the next leader.
            self.proposals.clear();
        }
        oracle.load().iter().for_each(|oracle| oracle.alone.store(self.group.is_alone(), SeqCst));
        self.catalog.locator.set_hint(self.group.leader());
    }

    /// Applies the committed records, saves and publishes the result, and then answers their proposers.
    async fn advance(&mut self) -> anyhow::Result<()> {
        self.group.advance();
        self.follow_role();
        while self.group.next_committed().is_some() {
            let mut state = State::clone(&self.state);
            let mut answers = Vec::new();
            while let Some(entry) = self.group.next_committed() {
                let record = (!entry.data.is_empty()).then(|| serde_json::from_slice(&entry.data)).transpose()?;
                let place = (entry.index, entry.term);
                let answer = record.map_or(Ok(()), |record| state.apply(record));
                let waiter = self.proposals.pop_front_if(|(awaited, _)| *awaited == place);
                answers.extend(waiter.map(|(_, reply)| (reply, answer.map(|()| place.0))));
                self.group.applied()?;
            }
            let position = self.group.position().clone();
            self.save(&position, state).await?;
            self.group.saved(&position);
            self.publish().await;
            self.follow_role();
            answers.into_iter().for_each(|(reply, answer)| drop(reply.send(Ok(answer))));
            self.group.advance();
        }
        Ok(())
    }
}

/// Halts the node on an error, since it cannot serve without its catalog. What it has logged is applied on restart.
fn or_halt(space: &Space, result: anyhow::Result<()>) {
    if let Err(error) = result {
        tracing::error!("stopping, because the catalog failed: {error:#}");
        space.disk.halt();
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
        let space = self.log.space.clone();
        loop {
            or_halt(&space, self.advance().await);
            let tick = self.ticker.due(Some(&self.group));
            tokio::select! {
                biased;
                Some(event) = self.events.1.recv() => or_halt(&space, self.handle(event).await),
                () = tick => self.group.tick(),
                signal = mailbox.recv() => return Ok(signal),
            }
        }
    }

    /// Halts the node after a panic, which may have left the group, the database and the routes inconsistent.
    /// Only a restart rebuilds all three.
    async fn on_stop(&mut self, _: WeakActorRef<Self>, reason: ActorStopReason) -> Result<(), Infallible> {
        if !matches!(reason, ActorStopReason::Normal) {
            or_halt(&self.log.space, Err(anyhow::anyhow!("{reason}")));
        }
        Ok(())
    }
}

/// Runs a brief closure with exclusive access to the actor.
pub struct Visit(pub Box<dyn FnOnce(&mut CatalogActor) + Send>);

impl Message<Visit> for CatalogActor {
    type Reply = ();

    async fn handle(&mut self, Visit(visit): Visit, _: &mut Context<Self, ()>) {
        visit(self);
    }
}

//! The coordinator actor: one for each connection. It owns the connection's session and open stream, and a
//! panic in it ends that connection and nothing else.

use std::convert::Infallible;
use std::sync::Arc;

use futures::future::BoxFuture;
use kameo::Actor;
use kameo::actor::{ActorRef, Spawn};
use kameo::error::SendError;
use kameo::message::{Context, Message};
use windrow_access::Account;
use windrow_codec::frame::Routing;
use windrow_codec::{Error, Result, SqlState, Value};
use windrow_common::text::excerpt;
use windrow_shard::{LoadId, Op};
use windrow_sql::{Parameters, ResultColumn, Statement};
use windrow_values::oids::Oid;

use crate::activity::Kind;
use crate::direct::read_alone;
use crate::session::Session;
use crate::stream::Stream;
use crate::transaction::Job;
use crate::{BulkRows, Feed, Node, Outcome, RowSet, SessionHandle, Signature, Source, StreamFormat};

/// The mailbox can be small, since a protocol asks for one thing at a time.
const MAILBOX_MESSAGES_MAX: usize = 2;

struct CoordinatorActor {
    session: Session,
    /// The open stream or, after it has failed, the error that each of its further frames is answered with.
    stream: Option<Result<Box<Stream>>>,
}

impl Actor for CoordinatorActor {
    type Args = Session;
    type Error = Infallible;

    async fn on_start(session: Session, _: ActorRef<Self>) -> Result<Self, Infallible> {
        Ok(Self { session, stream: None })
    }
}

impl CoordinatorActor {
    fn take_stream(&mut self) -> Result<Box<Stream>> {
        let none = || SqlState::NO_TRANSACTION.error("no stream is open; begin one with StreamStart or LoadStart");
        self.stream.take().ok_or_else(none)?
    }

    fn fail_stream(&mut self, cause: &Error) {
        let failed = SqlState::ABORTED.error(format_args!("the stream has failed and stores nothing: {cause}"));
        if !matches!(self.stream, None | Some(Err(_))) {
            self.stream = Some(Err(failed));
        }
    }
}

/// A handle on a connection's coordinator, which stops when this is dropped.
pub struct Coordinator {
    actor: ActorRef<CoordinatorActor>,
    pub handle: Arc<SessionHandle>,
    node: Arc<Node>,
}

impl Drop for Coordinator {
    fn drop(&mut self) {
        self.node.activity.leave(&self.handle);
    }
}

impl Coordinator {
    pub fn start(node: Arc<Node>, account: Account) -> Self {
        let handle = SessionHandle::new(account, node.has_postgres_isolation);
        node.activity.enter(&handle);
        let session = Session::new(node.clone(), handle.clone());
        Self {
            actor: CoordinatorActor::spawn_with_mailbox(session, kameo::mailbox::bounded(MAILBOX_MESSAGES_MAX)),
            handle,
            node,
        }
    }

    /// Runs a statement. With `is_followed`, it shares a transaction with those up to [`Self::commit_implicit`].
    pub async fn execute(&self, source: Source, parameters: Parameters, is_followed: bool) -> Result<RowSet> {
        let source = match source {
            Source::Text(sql) if let Some(statement) = self.node.statements.shaped(&sql).and_then(Result::ok) => {
                Source::Prepared(statement.into())
            }
            other => other,
        };
        if let (Source::Prepared(statement), false) = (&source, is_followed)
            && let Some(result) = read_alone(&self.node, &self.handle, statement, &parameters).await?
        {
            return Ok(result);
        }
        self.execute_in_session(source, parameters, is_followed).await
    }

    /// Whether the actor still runs, which it does not after a panic.
    pub fn is_alive(&self) -> bool {
        self.actor.is_alive()
    }
}

fn request_error<M>(error: SendError<M, Error>) -> Error {
    match error {
        SendError::HandlerError(error) => error,
        _ => SqlState::OUTCOME_UNKNOWN.error("the request failed inside the node, and may have been stored"),
    }
}

/// Declares a message, its handler, and the method of [`Coordinator`] that sends it. The method's future is boxed, or
/// the crate that awaits it would compile the whole handler.
macro_rules! requests {
    ($($(#[$doc:meta])* $message:ident: fn $method:ident($this:ident $(, $field:ident: $ty:ty)*) -> $reply:ty $body:block)*) => {$(
        struct $message {
            $($field: $ty,)*
        }

        impl Message<$message> for CoordinatorActor {
            type Reply = Result<$reply>;

            async fn handle(&mut $this, $message { $($field),* }: $message, _: &mut Context<Self, Self::Reply>) -> Self::Reply {
                $this.session.handle.note_busy(true);
                let result: Self::Reply = async { $body }.await;
                $this.session.end_request(result).await
            }
        }

        impl Coordinator {
            $(#[$doc])*
            pub fn $method(&self, $($field: $ty),*) -> BoxFuture<'_, Result<$reply>> {
                Box::pin(async move { self.actor.ask($message { $($field),* }).await.map_err(request_error) })
            }
        }
    )*};
}

requests! {
    /// Takes the settings that a client has connected with.
    StartWith: fn start_with(self, settings: Vec<(String, Option<String>)>) -> () {
        self.session.start_with(&settings)
    }

    Execute: fn execute_in_session(self, source: Source, parameters: Parameters, is_followed: bool) -> RowSet {
        let watch = self.session.watch(Kind::Statement, match &source {
            Source::Text(sql) | Source::Query(sql) => excerpt(sql),
            Source::Prepared(statement) => statement.text.clone(),
        });
        RowSet::watched(self.session.execute(source, parameters, is_followed).await, watch)
    }

    /// Commits what statements have done outside BEGIN.
    CommitImplicit: fn commit_implicit(self) -> () {
        self.session.commit_implicit().await
    }

    /// Fails the transaction after an error in the protocol's own handler, and returns that error.
    Fail: fn fail(self, cause: Error) -> () {
        Err(cause)
    }

    /// Parses a statement for later runs, and checks that what it names exists.
    Prepare: fn prepare(self, sql: String) -> Arc<Statement> {
        self.session.prepare(&sql).await
    }

    /// Finds a statement's parameter types and columns. `declared` has a 0 for each type that is to be inferred.
    Describe: fn describe(self, statement: Arc<Statement>, declared: Vec<Oid>) -> Signature {
        self.session.describe(&statement, declared).await
    }

    /// The columns of a statement's result in the frames protocol. `values` may be empty.
    ColumnsOf: fn columns_of(self, sql: String, values: Vec<Value<'static>>) -> Arc<[ResultColumn]> {
        self.session.columns_of(&sql, values).await
    }

    /// Says which node a statement is best sent to.
    Locate: fn locate(self, sql: String) -> Routing {
        self.session.routing(&sql)
    }

    /// Stores one message's rows, as a statement would.
    BulkInsert: fn bulk_insert(self, table: String, rows: BulkRows, op: Op) -> u64 {
        self.session.admit_alone()?;
        let interrupt = self.session.handle.interrupt();
        let watch = self.session.watch(Kind::Load, excerpt(&table));
        let stored = RowSet::watched(self.session.write(Job::Bulk(&table, &rows, op), &interrupt).await, watch)?;
        Ok(if let Outcome::Affected(rows) = stored.outcome { rows } else { 0 })
    }

    /// Opens a stream of rows. Returns how many columns a COPY has, and 0 for other formats.
    StartStream: fn start_stream(self, table: String, format: StreamFormat, op: Op, id: Option<LoadId>, is_followed: bool) -> usize {
        if matches!(self.stream, Some(Ok(_))) {
            // Rows meant for the new stream must not end up in the old one.
            let error = SqlState::IN_PROGRESS.error("a stream was already open; it has been dropped");
            self.fail_stream(&error);
            return Err(error);
        }
        self.stream = None;
        let stream = self.session.start_stream(table, format, op, id, is_followed).await?;
        let columns = stream.columns();
        self.stream = Some(Ok(stream.into()));
        Ok(columns)
    }

    FeedStream: fn feed_stream(self, feed: Feed) -> () {
        let fed = match &mut self.stream {
            Some(Ok(stream)) => stream.feed(&self.session.node, feed).await,
            Some(Err(failed)) => Err(failed.clone()),
            None => self.take_stream().map(drop),
        };
        fed.inspect_err(|error| self.fail_stream(error))
    }

    /// Ends the stream, commits it unless it is part of an open transaction, and returns its row count.
    CommitStream: fn commit_stream(self) -> u64 {
        let stream = self.take_stream()?;
        self.session.finish_stream(*stream).await
    }

    /// Drops any open stream. With a cause, its further frames are refused with that.
    AbortStream: fn abort_stream(self, cause: Option<Error>) -> () {
        match cause {
            Some(cause) => self.fail_stream(&cause),
            None => self.stream = None,
        }
        Ok(())
    }
}

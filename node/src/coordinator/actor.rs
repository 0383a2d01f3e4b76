//! The coordinator actor: one for each connection. It owns the connection's open stream, and a
//! panic in it ends that connection and nothing else.

use std::convert::Infallible;
use std::sync::Arc;

use kameo::Actor;
use kameo::actor::{ActorRef, Spawn};
use kameo::error::SendError;
use kameo::message::{Context, Message};
use windrow_codec::{Error, Result, SqlState, Value};
use windrow_shard::{LoadId, Op};

use super::stream::Stream;
use super::{BulkRows, Feed, Node, RowSet, Source, StreamFormat};
use crate::sql::Statement;

struct CoordinatorActor {
    node: Arc<Node>,
    /// An error is the reason that the stream failed, which each of its further frames is told.
    stream: Option<Result<Box<Stream>>>,
}

impl Actor for CoordinatorActor {
    type Args = Arc<Node>;
    type Error = Infallible;

    async fn on_start(node: Arc<Node>, _: ActorRef<Self>) -> Result<Self, Infallible> {
        Ok(Self { node, stream: None })
    }
}

impl CoordinatorActor {
    fn take_stream(&mut self) -> Result<Box<Stream>> {
        let none = || SqlState::NO_LOAD.error("no stream is open; begin one with StreamStart or LoadStart");
        self.stream.take().ok_or_else(none)?
    }

    fn fail_stream(&mut self, cause: &Error) {
        let failed = SqlState::LOAD_FAILED.error(format_args!("the stream has failed and stores nothing: {cause}"));
        if !matches!(self.stream, None | Some(Err(_))) {
            self.stream = Some(Err(failed));
        }
    }
}

/// A handle on a connection's coordinator, which stops when this is dropped.
pub struct Coordinator(ActorRef<CoordinatorActor>);

impl Coordinator {
    pub fn start(node: Arc<Node>) -> Self {
        // A door asks for one thing at a time.
        Self(CoordinatorActor::spawn_with_mailbox(node, kameo::mailbox::bounded(2)))
    }

    /// False after a panic.
    pub fn is_alive(&self) -> bool {
        self.0.is_alive()
    }
}

/// Declares a message, its handler, and the method of [`Coordinator`] that sends it.
macro_rules! requests {
    ($($(#[$doc:meta])* $message:ident: fn $method:ident($this:ident $(, $field:ident: $ty:ty)*) -> $reply:ty $body:block)*) => {$(
        struct $message {
            $($field: $ty,)*
        }

        impl Message<$message> for CoordinatorActor {
            type Reply = Result<$reply>;

            async fn handle(&mut $this, $message { $($field),* }: $message, _: &mut Context<Self, Self::Reply>) -> Self::Reply $body
        }

        impl Coordinator {
            $(#[$doc])*
            pub async fn $method(&self, $($field: $ty),*) -> Result<$reply> {
                self.0.ask($message { $($field),* }).await.map_err(|error| match error {
                    SendError::HandlerError(error) => error,
                    _ => SqlState::OUTCOME_UNKNOWN.error("the request failed inside the node, and may have been stored"),
                })
            }
        }
    )*};
}

requests! {
    /// Runs one statement.
    Execute: fn execute(self, source: Source, parameters: Vec<Value<'static>>) -> RowSet {
        self.node.execute(source, parameters).await
    }

    /// Parses a statement for later runs, and checks that what it names exists.
    Prepare: fn prepare(self, sql: String) -> Arc<Statement> {
        self.node.prepare(&sql).await
    }

    /// Stores one message's rows as one transaction.
    BulkInsert: fn bulk_insert(self, table: String, rows: BulkRows, op: Op) -> u64 {
        self.node.bulk_insert(&table, &rows, op).await
    }

    StartStream: fn start_stream(self, table: String, format: StreamFormat, op: Op, id: Option<LoadId>) -> () {
        if matches!(self.stream, Some(Ok(_))) {
            // Rows meant for the new stream must not end up in the old one.
            let error = SqlState::LOAD_IN_PROGRESS.error("a stream was already open; it has been dropped");
            self.fail_stream(&error);
            return Err(error);
        }
        self.stream = None;
        self.stream = Some(Ok(Stream::start(&self.node, table, format, op, id).await?.into()));
        Ok(())
    }

    FeedStream: fn feed_stream(self, feed: Feed) -> () {
        let fed = match &mut self.stream {
            Some(Ok(stream)) => stream.feed(&self.node, feed).await,
            Some(Err(failed)) => Err(failed.clone()),
            None => self.take_stream().map(drop),
        };
        fed.inspect_err(|error| self.fail_stream(error))
    }

    /// Returns the stream's row count.
    CommitStream: fn commit_stream(self) -> u64 {
        self.take_stream()?.commit(&self.node).await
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

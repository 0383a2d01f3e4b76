//! A lane: one of a link's connections, with a check that it has not died silently.
//!
//! The other node sends pulses (empty packets) on it. If it falls silent while heartbeats go on, it is dropped,
//! and its exchanges fail, long before TCP would say so.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use windrow_codec::{Error, Result};

use crate::wire::{self, Connection, Opening, Packets};

const PULSE_INTERVAL: Duration = Duration::from_millis(500);
/// Longer than the heartbeat timeout, so that the loss of a whole node is not blamed on its connections.
const SILENCE_MAX: Duration = Duration::from_millis(2200);

/// The empty keep-alive packets that the serving node sends for as long as the lane lives.
pub fn pulses() -> Packets {
    let pulses = stream::unfold(Duration::ZERO, async |pause| {
        sleep(pause).await;
        Some((Ok(Bytes::new()), PULSE_INTERVAL))
    });
    pulses.boxed()
}

/// One connection to another node. Dropping it fails the exchanges that are open on it.
pub struct Lane {
    connection: Box<dyn Connection>,
    /// When the last packet of any exchange arrived. All count, since pulses may queue behind other answers.
    heard: Arc<Mutex<Instant>>,
    alive: watch::Sender<()>,
    /// The error that open exchanges fail with when the lane is dropped.
    loss: Error,
}

impl Lane {
    pub fn new(connection: Box<dyn Connection>, loss: Error) -> Self {
        Self { connection, heard: Mutex::new(Instant::now()).into(), alive: watch::Sender::new(()), loss }
    }

    pub fn exchange(&self, opening: &Opening, attachments: BoxStream<'static, Bytes>) -> Packets {
        let start = (self.connection.exchange(opening, attachments), self.alive.subscribe(), self.loss.clone());
        let watched = stream::try_unfold(start, async |(mut answer, mut alive, loss)| {
            tokio::select! {
                biased;
                packet = answer.next() => Ok(packet.transpose()?.map(|packet| (packet, (answer, alive, loss)))),
                _ = alive.changed() => Err(loss),
            }
        });
        let heard = self.heard.clone();
        watched.inspect_ok(move |_| *heard.lock() = Instant::now()).boxed()
    }

    /// Returns `Ok` once the lane has fallen silent. It fails if the lane breaks, or has never carried a pulse.
    pub async fn until_silent(&self, mut pulses: Packets) -> Result<()> {
        let mut has_worked = false;
        loop {
            let heard = *self.heard.lock();
            tokio::select! {
                biased;
                pulse = wire::next_packet(&mut pulses) => has_worked = pulse.map(|_| true)?,
                () = sleep_until(heard + SILENCE_MAX) => {
                    if *self.heard.lock() == heard {
                        return if has_worked { Ok(()) } else { Err(self.loss.clone()) };
                    }
                }
            }
        }
    }
}

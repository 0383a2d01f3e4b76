//! Keeping the locks that are held on every node while nodes come and go, and proving them at a commit.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use windrow_codec::{Result, SqlState};
use windrow_shard::consensus::NodeId;
use windrow_shard::locks::Grant;

use super::objects::{HeldObject, ObjectKey, ask};
use super::{Locker, Object, ObjectCall};

/// A lock that has been granted on every node, and what the nodes say of it now.
struct Verified {
    key: ObjectKey,
    step: u64,
    /// The members that had it when it was last renewed.
    had: Vec<NodeId>,
    /// Whether each node that is up has it; `None` if the node has not answered.
    answers: Vec<(NodeId, Option<bool>)>,
}

fn is_shared(held: &HeldObject) -> bool {
    held.count > 0 && !held.nodes.is_empty()
}

impl Locker {
    async fn verify(&self, is_wanted: impl Fn(&HeldObject) -> bool) -> Vec<Verified> {
        let mut locks = Vec::from_iter(
            self.state.lock().objects.iter().filter(|(_, held)| is_shared(held) && is_wanted(held)).map(
                |(key, held)| Verified {
                    key: key.clone(),
                    step: held.step,
                    had: held.nodes.clone(),
                    answers: Vec::new(),
                },
            ),
        );
        if locks.is_empty() {
            return locks;
        }
        let call = ObjectCall::Verify(self.owner, locks.iter().map(|lock| lock.step).collect());
        let nodes = self.node.locking_nodes();
        let answers = join_all(Vec::from_iter(nodes.iter().map(|asked| ask(&self.node, *asked, call.clone())))).await;
        let members = self.node.catalog.state();
        for (place, lock) in locks.iter_mut().enumerate() {
            lock.had.retain(|node| members.nodes.contains_key(node));
            let is_kept = |all: &Vec<Grant>| matches!(all.get(place), Some(Grant::Kept));
            lock.answers = nodes.iter().zip(&answers).map(|(node, all)| (*node, all.as_ref().map(is_kept))).collect();
        }
        locks
    }

    /// Takes its locks again on the nodes that have joined or restarted. If an advisory lock may have gone to another
    /// meanwhile, the session ends.
    pub async fn renew(&self) -> Result<()> {
        for Verified { key, step, had, answers } in self.verify(|_| true).await {
            // A node that is up and slow to answer has not dropped the lock.
            let kept = answers.iter().filter(|(node, has_it)| had.contains(node) && *has_it != Some(false)).count();
            let is_lost = kept <= had.len() / 2;
            // The session may have given the lock up while the nodes were asked.
            match self.state.lock().objects.get_mut(&key).filter(|held| held.step == step) {
                None => continue,
                Some(_) if is_lost && matches!(key.object, Object::Advisory { .. }) => {
                    let lost = SqlState::DISMISSED
                        .error("the session ends, since it has lost an advisory lock with the nodes that held it");
                    self.handle.terminate(lost.clone());
                    return Err(lost);
                }
                Some(held) => {
                    held.is_lost |= is_lost;
                    let nodes = BTreeSet::from_iter(had.into_iter().chain(answers.iter().map(|(node, _)| *node)));
                    held.nodes = nodes.into_iter().collect();
                }
            }
            for (asked, _) in answers.into_iter().filter(|(_, has_it)| *has_it == Some(false)) {
                ask(&self.node, asked, ObjectCall::Acquire(self.request_for(&key, step, false), Duration::ZERO)).await;
            }
        }
        Ok(())
    }

    /// Whether it has a lock that was asked for by name, and that other nodes could give to another.
    pub fn needs_proof(&self) -> bool {
        let has_firm = self.state.lock().objects.values().any(|held| held.is_firm && is_shared(held));
        has_firm && !self.node.catalog.is_alone()
    }

    /// Fails unless a majority of the nodes still has each lock that [needs proof](Self::needs_proof).
    ///
    /// Call between a transaction's prepares and its outcome. Whoever gets one of the locks later then waits for that
    /// outcome when it reads the rows, however long the outcome takes.
    pub async fn prove(&self) -> Result<()> {
        if !self.needs_proof() {
            return Ok(());
        }
        let members = self.node.catalog.state().nodes.len();
        let is_held = |lock: &Verified| lock.answers.iter().filter(|(_, it)| *it == Some(true)).count() > members / 2;
        let are_held = self.verify(|held| held.is_firm).await.iter().all(is_held);
        self.handle.check_alive()?;
        if are_held && !self.state.lock().objects.values().any(|held| held.is_firm && held.is_lost) {
            return Ok(());
        }
        self.renew().await?;
        Err(SqlState::CONFLICT.error("too few nodes still have a lock that the transaction took; try again"))
    }
}

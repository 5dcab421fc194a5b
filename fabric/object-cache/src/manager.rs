//! The baseline with a central manager, after PolarDB-MP.
//!
//! The manager's work is done by the thread that asks for it, in turn with all others who ask
//! about the same object. The link model charges the request and the manager's time. Without a
//! model this is therefore the best that a manager could be: one that costs only the taking of turns.

use std::ptr;

use crate::clock::Backoff;
use crate::link::{End, Verb};
use crate::lock::{self, Held};
use crate::{Client, Error, NodeId, Object, Result, Strategy};

impl Client {
    /// If there is a manager, sends it a request for each object and waits for their turn.
    pub(crate) fn ask_manager(
        &self,
        objects: impl Iterator<Item = Object>,
    ) -> Result<Vec<Held<'_>>> {
        if self.strategy() != Strategy::Manager {
            return Ok(Vec::new());
        }
        let mut locks = Vec::new();
        for object in objects {
            self.port.post(End::Manager, Verb::Request, object.size);
            locks.push(self.pool().mode_lock(object.address));
        }
        self.port.wait();
        locks.sort_by_key(|&word| ptr::from_ref(word));
        locks.dedup_by_key(|word| ptr::from_ref(*word));
        let take = |word| {
            let mut backoff = Backoff::local(self.node.options.patience);
            while let Err(holder) = lock::take(word, self.node.id, None) {
                if !backoff.pause() {
                    let node = NodeId(holder);
                    return Err(Error::Timeout { node });
                }
            }
            Ok(Held::new(word, self.node.id, None))
        };
        locks.into_iter().map(take).collect()
    }
}

//! One member of a pool, with one cache.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::copies::Copies;
use crate::queue::Contended;
use crate::{Client, Error, Link, NodeId, Pool, Result};

/// What each node chooses for itself.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// The most memory for copies. The default is 64 MiB.
    pub cache_bytes: usize,
    /// What remote operations take. The default is no model: they run at the memory's speed.
    pub link: Option<Link>,
    /// How long to wait for another node before [`Error::Timeout`]. The default is 10 s.
    pub patience: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_bytes: 64 << 20,
            link: None,
            patience: Duration::from_secs(10),
        }
    }
}

/// A member of a pool. It leaves once it and all its clients are dropped.
#[derive(Clone)]
pub struct Node(Arc<Shared>);

pub(crate) struct Shared {
    pub pool: Pool,
    pub id: NodeId,
    pub options: Options,
    pub copies: Copies,
    pub contended: Contended,
    /// A bitmap of the logs that clients have.
    pub clients: AtomicU64,
}

impl Pool {
    /// Becomes a member, with an empty cache.
    pub fn join(&self, options: &Options) -> Result<Node> {
        let is_sane = |link: Link| link.gigabytes_per_second >= 0.01;
        if !options.link.is_none_or(is_sane) {
            return Err(Error::Invalid("a link carries at least 0.01 GB/s"));
        }
        let id = self.enrol()?;
        Ok(Node(Arc::new(Shared {
            pool: self.clone(),
            id,
            options: *options,
            copies: Copies::new(self.clone(), id.place(), options.cache_bytes),
            contended: Contended::default(),
            clients: AtomicU64::new(0),
        })))
    }
}

impl Node {
    /// What its peers know it by.
    pub fn id(&self) -> NodeId {
        self.0.id
    }

    /// A handle for one thread. A node has up to 64 at a time, and they share its cache.
    pub fn client(&self) -> Result<Client> {
        let take_lowest = |taken: u64| Some(taken | taken.checked_add(1)?);
        let before = self.0.clients.try_update(SeqCst, SeqCst, take_lowest);
        let seat = before.map_err(|_| Error::TooManyClients)?.trailing_ones();
        Ok(Client::new(self.0.clone(), seat as usize))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.pool.leave(self.id);
    }
}

//! The memory of the CXL devices that are not a peer: the pool, and each node's expander.

use std::io;
use std::sync::Arc;

use cxlpod_memory::DeviceMemory;
use vm_memory::GuestRegionMmap;

use super::layout::Layout;
use crate::error::{Context, Result};
use crate::{PodConfig, pool_file};

pub(crate) struct Extras {
    pool: Option<DeviceMemory>,
    /// One for each node, or none.
    expanders: Vec<DeviceMemory>,
}

impl Extras {
    pub fn new(config: &PodConfig) -> Result<Self> {
        let pool = config.pool_capacity().map(|size| {
            let memory = match &config.pool_file {
                Some(path) => DeviceMemory::in_file(pool_file::claim(path, size)?, size),
                None => DeviceMemory::volatile("pool", size),
            };
            memory.during("map the pool")
        });
        let expanders = (0..config.nodes).filter_map(|node| {
            let size = config.expander_capacity()?;
            Some(DeviceMemory::volatile(&format!("expander{node}"), size).during("map an expander"))
        });
        Ok(Self {
            pool: pool.transpose()?,
            expanders: expanders.collect::<Result<_>>()?,
        })
    }

    /// Those of one node, each at its window.
    pub(super) fn regions(&self, node: usize, layout: &Layout) -> Vec<Arc<GuestRegionMmap>> {
        let pool = self.pool.iter().zip(&layout.pool);
        let expander = self.expanders.get(node).zip(layout.expander.as_ref());
        let both = pool.chain(expander);
        both.map(|(memory, link)| memory.at(link.window.start))
            .collect()
    }

    /// Clears what a node loses with its power.
    pub fn wipe(&self, node: usize) -> io::Result<()> {
        self.expanders.get(node).map_or(Ok(()), DeviceMemory::wipe)
    }

    /// Makes the pool's file durable.
    pub fn sync(&self) -> Result<()> {
        let synced = self.pool.as_ref().map_or(Ok(()), DeviceMemory::sync);
        synced.during("write the pool to --pool-file")
    }
}

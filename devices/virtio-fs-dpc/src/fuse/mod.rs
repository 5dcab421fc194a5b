//! A FUSE server for a [`Store`](cxlpod_store::Store), and the virtio-fs device that carries it.
//!
//! The server has no file handles: every request names an inode, every `fh` is ignored, and nothing
//! needs an `INIT`, an `OPEN` or a `RELEASE`. All that it keeps for a guest is how often it has
//! looked up each inode. Locks are not served, so a stock client keeps them to itself.

mod caching;
mod data;
mod device;
mod folders;
mod lookups;
mod metadata;
mod names;
mod session;
mod wire;

pub use caching::Caching;
pub use device::VirtioFs;
pub use session::Session;
pub(crate) use wire::{Reply, Request};

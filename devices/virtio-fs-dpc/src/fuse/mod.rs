//! A FUSE server for a [`Store`](cxlpod_store::Store), and the virtio-fs device that carries it.
//!
//! Every request names an inode, and nothing needs an `INIT`, an `OPEN` or a `RELEASE`. All that the
//! server keeps for a guest is how often it has looked up each inode. A stock client keeps its locks
//! to itself, unless the session has [`Locks`], which are the only use of an `fh`.

mod caching;
mod data;
mod device;
mod folders;
mod locking;
mod locks;
mod lookups;
mod metadata;
mod names;
mod session;
mod wire;

pub use caching::Caching;
pub use device::VirtioFs;
pub use locks::Locks;
pub use session::{Extras, Session};
pub(crate) use wire::{Reply, Request};

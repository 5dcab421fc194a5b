//! A coherent cache of objects in pooled memory, with no central manager.
//!
//! The design is that of "DiFache: Efficient and Scalable Caching on Disaggregated Memory using
//! Decentralized Coherence". A [`Pool`] is a shared mapping that holds the objects. Each [`Node`]
//! keeps private copies of the hot ones, and an index of them that its peers can reach. A writer
//! finds the copies of its object in those indexes, and invalidates them itself.
//!
//! Each thread has a [`Client`], with two layers of calls:
//!
//! - The raw calls, such as [`read`](Client::read) and [`write`](Client::write), are as consistent
//!   as the pool's memory. A read that starts after a write has returned sees it. The program must
//!   keep the writers of an object apart, and a read that overlaps a write may be torn.
//! - [`load`](Client::load) and [`update`](Client::update) add locks, versions and a log. They are
//!   linearizable, also when a node dies.
//!
//! The memory must be coherent, or have a part that is: see [`Layout::coherent_bytes`].
//!
//! ```
//! use cxlpod_object_cache::{Layout, Options, Pool, Record};
//!
//! let pool = Pool::anonymous(&Layout::new(1 << 20))?;
//! let mut here = pool.join(&Options::default())?.client()?;
//! let mut there = pool.join(&Options::default())?.client()?;
//!
//! let greeting = Record::new(0, 8);
//! here.update(&[greeting], |values| values[0].copy_from_slice(b"hi there"))?;
//! let mut value = [0; 8];
//! there.load(greeting, &mut value)?;
//! assert_eq!(&value, b"hi there");
//! # Ok::<(), cxlpod_object_cache::Error>(())
//! ```

// A user can name every type that a public item mentions.
#![deny(unnameable_types)]

mod adaptive;
mod client;
mod clock;
mod copies;
mod cpu;
mod device;
mod error;
mod ffi;
mod header;
mod index;
mod layout;
mod link;
mod lock;
mod log;
mod manager;
mod mapping;
mod members;
mod node;
mod owners;
mod peers;
mod planted;
mod pool;
mod queue;
mod read;
mod records;
mod simulation;
mod span;
mod words;
mod write;

#[cfg(test)]
mod cache_model;
#[cfg(test)]
mod interleavings_test;
#[cfg(test)]
mod linearizability_test;

pub use client::{Client, MAX_OBJECT_SIZE, Object};
pub use error::Error;
pub use layout::{Layout, Strategy, Tracking};
pub use link::{Counts, Link};
pub use members::NodeId;
pub use node::{Node, Options};
pub use pool::Pool;
pub use read::Read;
pub use records::Record;
pub use simulation::{Simulation, Task};
pub use write::Write;

type Result<T, E = Error> = std::result::Result<T, E>;

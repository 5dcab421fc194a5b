//! The parts of the machine, each with its timing. None knows of migration.

mod cache;
mod channel;
mod hierarchy;
mod interconnect;
mod pipeline;

use std::time::Duration;

pub use cache::{Cache, MAX_WAYS};
pub use hierarchy::Hierarchy;
pub use interconnect::{Dram, Interconnect};
pub use pipeline::{Distance, Pipeline};

/// A time or a span, in cycles of a core.
pub type Cycles = u64;

/// A line's number. Pages are numbered in the order of their first access.
pub type Line = u32;

pub const LINE_BYTES: u64 = 64;
pub const PAGE_BYTES: u64 = 4096;
pub const PAGE_LINES: u32 = (PAGE_BYTES / LINE_BYTES) as u32;

/// The cores run at 4 GHz.
pub const NANOSECOND: Cycles = 4;

pub const L1_LATENCY: Cycles = 4;
pub const LLC_LATENCY: Cycles = 24;
/// 32 cycles at 2 GHz.
pub const DIRECTORY_LATENCY: Cycles = 64;

pub const DIRECTORY_WAYS: u64 = 16;
pub const TABLE_CACHE_WAYS: u64 = 8;
pub const GLOBAL_ENTRY_BYTES: u64 = 2;
pub const LOCAL_ENTRY_BYTES: u64 = 4;

pub fn cycles(time: Duration) -> Cycles {
    time.as_nanos() as u64 * NANOSECOND
}

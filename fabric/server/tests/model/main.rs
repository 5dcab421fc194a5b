//! The shipping server and directory, between models of the guest module, the workers and the store.
//!
//! After every step, each size and each cached page that a program could look at is held against a
//! plain file in memory. No frame may be reused while it is mapped or in I/O, an `fsync` must make
//! durable what was written before it, and in the end every job is done and the store has it all.
//!
//! Small cases are [searched in full](exhaustive), and large ones [at random](random).

mod cases;
mod exhaustive;
mod expected;
mod guest;
mod jobs;
mod plain;
mod ram;
mod random;
mod store;
mod world;
mod writes;

use cxlpod_directory::Migration;
use cxlpod_server::Policy;

/// Both modes, each with and without `--dirty-local`. A page moves whenever a peer reports it.
fn policies() -> [Policy; 4] {
    [0, 1, 2, 3].map(|bits| Policy {
        relaxed: bits & 1 != 0,
        dirty_local: bits & 2 != 0,
        migration: Migration::Always,
        ..Policy::default()
    })
}

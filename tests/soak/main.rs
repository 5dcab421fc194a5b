//! Tests that take too long for every change.

// The end-to-end tests use all of the harness, and these only part.
#[allow(dead_code, unused_imports)]
#[path = "../harness/mod.rs"]
mod harness;

mod bench;
mod check;
mod checked;
mod install;
mod newest;
mod processors;
mod programs;
mod scale;
mod software;
mod streams;
mod topologies;
mod tree;
mod working;

/// Far above what any command needs. It only turns a hang into a failure.
const DEADLINE: std::time::Duration = std::time::Duration::from_secs(1800);

/// The same for a command that builds a kernel.
const KERNEL_BUILD: std::time::Duration = std::time::Duration::from_secs(2 * 3600);

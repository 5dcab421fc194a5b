//! End-to-end tests: the real binary, and real pods. A boot takes seconds, so a test checks all
//! that one pod can show of its subject, and the cases that need no pod of their own share one.

#[path = "../harness/mod.rs"]
mod harness;

mod check;
mod coherence;
mod command;
mod confinement;
mod debugging;
mod endings;
mod examples;
mod fabric;
mod failures;
mod hardware_errors;
mod host_edits;
mod host_resources;
mod isolation;
mod lmdb;
mod migration;
mod network;
mod object_cache;
mod open_files;
mod policies;
mod posix;
mod programs;
mod reclaim;
mod reports;
mod shared_pods;
mod sharing;
mod software;
mod staying_up;
mod stock_host;
mod store_trouble;
mod streams;
mod tasks;
mod tiers;
mod topologies;
mod users_machine;
mod windows;
mod working;

/// Far above what any command needs. It only turns a hang into a failure.
const DEADLINE: std::time::Duration = std::time::Duration::from_secs(600);

//! The real binary, as far as it boots nothing.

// The end-to-end tests use all of the harness, and these only part.
#[allow(dead_code, unused_imports)]
#[path = "../harness/mod.rs"]
mod harness;

mod bad_input;
mod reports;
mod sim;

/// Far above what any command needs. It only turns a hang into a failure.
const DEADLINE: std::time::Duration = std::time::Duration::from_secs(600);

//! Turns the coherence checker's results into what a user reads.
//!
//! [`Symbols`] finds the source lines of a node's addresses. A [`Report`] merges findings by those
//! lines, leaves out what [`Suppressions`] name, and gives the rest as text, JSON and SARIF.
//!
//! [`KernelSources`] does the first for the back traces in a kernel's log.
//!
//! Paths and names come from the nodes, which are not trusted. Their control characters are written
//! as escapes, so that none reaches a terminal.

mod advice;
mod binary;
mod crash;
mod debug_file;
mod elf;
mod entry;
mod json;
mod kernel;
mod library;
mod link;
mod place;
mod pools;
mod report;
mod sarif;
mod suppressions;
mod symbols;
mod text;
mod traffic;
mod words;

pub use crash::Crash;
pub use kernel::KernelSources;
pub use link::Link;
pub use place::{Frame, Place};
pub use report::Report;
pub use suppressions::{Error, Suppressions};
pub use symbols::Symbols;

//! What every other part uses, and what knows nothing of pods: errors, threads, files and output.

pub(crate) mod background;
pub(crate) mod error;
pub(crate) mod event;
pub(crate) mod panics;
pub(crate) mod scratch;
pub(crate) mod size;
pub mod stdio;
pub(crate) mod stop;
pub(crate) mod threads;

//! The messages between a node and the DPC server, each defined once.
//!
//! `guest/dpc/proto.h` is generated from these definitions, comments included:
//!
//! ```sh
//! cargo run --quiet -p cxlpod-wire --example header > guest/dpc/proto.h
//! ```
//!
//! The module and the server are always built together, so a message may change freely.

#[macro_use]
mod define;
mod header;
mod memory;
mod notices;
mod requests;

pub use header::header;
pub use memory::*;
pub use notices::*;
pub use requests::*;

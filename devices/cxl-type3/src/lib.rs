//! CXL type-3 memory devices, with the host bridges and switches above them, as Linux's stock
//! drivers expect to find them (CXL 3.1, chapters 8 and 9).
//!
//! This crate is the control plane only. Committed decoders become KVM slots through a [`Host`],
//! and a load or store there never comes here.

mod bridge;
mod cdat;
mod cedt;
mod component;
mod doe;
mod endpoint;
mod functions;
mod hierarchy;
mod link;
mod mailbox;
mod media;
mod protocol_error;
mod routes;

pub use bridge::{DeviceSet, HostBridge, Place};
pub use cdat::Performance;
pub use hierarchy::{Hierarchy, Host, Population};
pub use link::Link;
pub use mailbox::{Fault, Refusal, Severity};
pub use media::Media;
pub use protocol_error::ProtocolError;

/// Bytes in a block of component or device registers.
const BLOCK: u32 = 0x1_0000;

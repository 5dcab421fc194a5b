//! PCI Express as a guest sees it: address decoding, configuration space, ports and interrupts.
//!
//! The VMM is the firmware. It numbers the buses and places the BARs before boot. A guest may
//! size a BAR, but the registers behind it stay where they were put.

mod aer;
mod bus;
mod config;
mod msi;
mod msix;
mod port;
mod registers;

pub use aer::{Aer, ErrorClass, ErrorMessage};
pub use bus::{Bus, Overlap};
pub use config::{Address, ConfigSpace, Identity, PortType};
pub use msi::Msi;
pub use msix::{MsiSink, MsiX};
pub use port::{Port, Slot};
pub use registers::{RegisterFile, Registers};

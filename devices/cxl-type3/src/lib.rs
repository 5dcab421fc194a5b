//! A CXL type-3 memory device behind its own host bridge and root port, as Linux's stock drivers
//! expect to find one that firmware has already set up (CXL 3.1, chapters 8 and 9).
//!
//! This crate is the control plane only. The memory itself is a KVM slot at [`Link::window`], and
//! a load or store there never comes here.

mod cdat;
mod cedt;
mod component;
mod doe;
mod functions;
mod mailbox;

use std::ops::Range;
use std::sync::{Arc, Mutex};

use cxlpod_pci::{Address, Bus, ConfigSpace, Overlap, RegisterFile, Registers};

pub use cdat::Performance;
use component::Component;
use doe::Doe;
use mailbox::DeviceRegisters;

/// Bytes in a block of component or device registers.
const BLOCK: u32 = 0x1_0000;

/// Everything between a host and one device.
#[derive(Clone, Debug)]
pub struct Link {
    /// The host bridge's ACPI `_UID`.
    pub uid: u32,
    /// The device's serial number, which tells a guest whose memory it is.
    pub serial: u64,
    /// The root port's bus. The device is on the next one.
    pub bus: u8,
    /// The MiB of addresses that the root port forwards to the device.
    pub bridge_window: u32,
    /// The 64 KiB of the host bridge's own registers.
    pub bridge_registers: u32,
    /// Where the host sees the memory. Both ends are multiples of 256 MiB.
    pub window: Range<u64>,
    /// What the device's CDAT says, if it has one.
    pub performance: Option<Performance>,
}

impl Link {
    /// Bytes in [`bridge_window`](Self::bridge_window).
    pub const BRIDGE_WINDOW_LEN: u32 = 1 << 20;

    /// Bytes in [`bridge_registers`](Self::bridge_registers).
    pub const BRIDGE_REGISTERS_LEN: u32 = BLOCK;

    /// Puts the link's registers on a host's memory bus, whose ECAM region starts at `ecam`.
    pub fn attach(&self, bus: &mut Bus, ecam: u64) -> Result<(), Overlap> {
        let config_space = |bus| ecam + Address { bus, device: 0 }.ecam_offset();
        let (bridge, bar) = (self.bridge_registers.into(), self.bridge_window.into());
        let block = u64::from(BLOCK);
        let endpoint: Arc<dyn Registers> = match self.performance {
            Some(it) => Arc::new(Doe::new(self.endpoint(), cdat::table(self.capacity(), it))),
            None => Arc::new(Mutex::new(self.endpoint().registers)),
        };
        bus.insert(config_space(self.bus + 1), ConfigSpace::LEN, endpoint)?;
        let plain: [(u64, u64, RegisterFile); 3] = [
            (config_space(self.bus), ConfigSpace::LEN, self.root_port()),
            (bridge, block, Component::HostBridge.registers(self)),
            (bar, block, Component::Endpoint.registers(self)),
        ];
        for (base, len, registers) in plain {
            bus.insert(base, len, Arc::new(Mutex::new(registers)))?;
        }
        let device = DeviceRegisters::new(self.capacity());
        bus.insert(bar + block, block, Arc::new(device))
    }

    fn capacity(&self) -> u64 {
        self.window.end - self.window.start
    }
}

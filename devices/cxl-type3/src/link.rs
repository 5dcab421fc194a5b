//! A device whose memory is always at its window, and that has nothing to manage: a peer's RAM.

use std::ops::Range;

use cxlpod_pci::{Bus, Overlap};

use crate::{BLOCK, DeviceSet, Hierarchy, HostBridge, Performance};

/// Everything between a host and one such device.
#[derive(Clone, Debug)]
pub struct Link {
    /// The host bridge's ACPI `_UID`.
    pub uid: u32,
    /// The device's serial number, which tells a guest whose memory it is.
    pub serial: u64,
    /// The root port's bus. The device is on the next one.
    pub bus: u8,
    /// The start of the device's MiB of addresses. The root port's own comes after it.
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
    pub const BRIDGE_WINDOW_LEN: u32 = 2 << 20;

    /// Bytes in [`bridge_registers`](Self::bridge_registers).
    pub const BRIDGE_REGISTERS_LEN: u32 = BLOCK;

    /// Puts the link's registers on a host's memory bus, whose ECAM region starts at `ecam`.
    pub fn attach(&self, bus: &mut Bus, ecam: u64) -> Result<(), Overlap> {
        Hierarchy::fixed(self.host_bridge()).attach(bus, ecam)
    }

    /// The entries that describe the host bridge and its memory window.
    pub fn cedt_entries(&self) -> Vec<u8> {
        self.host_bridge().cedt_entries()
    }

    /// The link in the terms of any other host bridge.
    pub fn host_bridge(&self) -> HostBridge {
        HostBridge {
            uid: self.uid,
            bus: self.bus,
            bars: self.bridge_window,
            registers: self.bridge_registers,
            switch: false,
            sets: vec![DeviceSet {
                serials: vec![self.serial],
                granularity: 256,
                volatile: self.window.clone(),
                persistent: 0..0,
                committed: true,
                performance: self.performance,
            }],
        }
    }
}

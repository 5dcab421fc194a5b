//! What is below a host bridge, and the buses and addresses that firmware gives it.
//!
//! Each device has a bus and a MiB of its own. Without a switch it also has a root port. With one,
//! there is a single root port, and each device has a downstream port. The next MiB has those ports'
//! own registers. A switch's upstream port and the root port above it take one more each, since a
//! port's registers lie outside what it forwards.

use std::ops::Range;

use cxlpod_pci::Address;

use crate::{BLOCK, Performance};

pub(crate) const MIB: u32 = 1 << 20;

/// A host bridge and all that is below it.
#[derive(Clone, Debug)]
pub struct HostBridge {
    /// Its ACPI `_UID`.
    pub uid: u32,
    /// Its root bus, which is the first of its [`buses`](Self::buses).
    pub bus: u8,
    /// The start of its [`bar_window`](Self::bar_window), a multiple of 1 MiB.
    pub bars: u32,
    /// The 64 KiB of its own registers.
    pub registers: u32,
    /// Whether its devices are behind a switch.
    pub switch: bool,
    /// Its devices, at most 8 in all, by rising addresses of their windows.
    pub sets: Vec<DeviceSet>,
}

/// Equal devices, and the windows that they fill when they are interleaved.
#[derive(Clone, Debug)]
pub struct DeviceSet {
    /// The serial number of each of 1, 2 or 4 devices.
    pub serials: Vec<u64>,
    /// Bytes that go to one device before the next has its turn: a power of two, from 256 to 16,384.
    pub granularity: u32,
    /// The window for their volatile capacity. Each device's share is a multiple of 256 MiB.
    pub volatile: Range<u64>,
    /// The same for their persistent capacity, at higher addresses. Either may be empty.
    pub persistent: Range<u64>,
    /// Whether firmware has committed decoders for both windows.
    pub committed: bool,
    /// What each device's CDAT says of its volatile capacity, if it has a CDAT.
    pub performance: Option<Performance>,
}

/// Where one device is.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// Its index in [`HostBridge::sets`].
    pub set: usize,
    /// Its position in that set.
    pub way: usize,
    /// The port that it is plugged into, whose device number is also its port number.
    pub port: Address,
    /// Its own bus.
    pub bus: u8,
    /// Its BAR, at the start of the MiB that the port forwards.
    pub bar: u32,
}

impl DeviceSet {
    /// The windows that are not empty.
    pub fn windows(&self) -> impl Iterator<Item = &Range<u64>> {
        let both = [&self.volatile, &self.persistent].into_iter();
        both.filter(|window| !window.is_empty())
    }

    /// The volatile and the persistent bytes of one device.
    pub fn capacities(&self) -> [u64; 2] {
        [&self.volatile, &self.persistent].map(|it| (it.end - it.start) / self.serials.len() as u64)
    }
}

impl HostBridge {
    /// Each device, in the order of the ports.
    pub fn places(&self) -> impl Iterator<Item = Place> {
        let ways = |(set, it): (_, &DeviceSet)| (0..it.serials.len()).map(move |way| (set, way));
        let (devices, bus) = (self.sets.iter().enumerate().flat_map(ways), self.port_bus());
        devices.zip(0..).map(move |((set, way), device)| Place {
            set,
            way,
            port: Address { bus, device },
            bus: bus + 1 + device,
            bar: self.bars + u32::from(device) * MIB,
        })
    }

    /// The bus numbers that it takes.
    pub fn buses(&self) -> Range<u8> {
        self.bus..self.port_bus() + 1 + self.places().count() as u8
    }

    /// The addresses of the BARs below it.
    pub fn bar_window(&self) -> Range<u32> {
        self.bars..self.port_bars() + if self.switch { 3 * MIB } else { MIB }
    }

    /// The BAR of the port that a device is plugged into.
    pub(crate) fn port_bar(&self, place: Place) -> u32 {
        self.port_bars() + u32::from(place.port.device) * BLOCK
    }

    /// The BARs of a switch's upstream port and of the root port above it.
    pub(crate) fn switch_bars(&self) -> [u32; 2] {
        [1, 2].map(|it| self.port_bars() + it * MIB)
    }

    fn port_bars(&self) -> u32 {
        self.bars + self.places().count() as u32 * MIB
    }

    /// The bus of the ports that lead to the devices.
    fn port_bus(&self) -> u8 {
        self.bus + if self.switch { 2 } else { 0 }
    }
}

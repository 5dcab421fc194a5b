//! A node's physical address space, and its PCI buses.
//!
//! | From | What |
//! |---|---|
//! | 0 | RAM, with boot data and ACPI tables in its first MiB |
//! | `0xc000_0000` | Each CXL device's BAR |
//! | `0xd000_0000` | The virtio devices' BARs |
//! | `0xe000_0000` | ECAM |
//! | `0xf000_0000` | Each CXL host bridge's registers |
//! | 4 GiB | The rest of RAM |
//! | The next multiple of 2 GiB | One CXL window for each peer |

use std::ops::Range;

use cxlpod_cxl_type3::Link;
use cxlpod_memory::{HIGH_RAM_START, PodMemory, guest_address};

pub const START_INFO: u64 = 0x6000;
pub const MODULE_LIST: u64 = 0x6040;
pub const MEMORY_MAP: u64 = 0x7000;
pub const COMMAND_LINE: u64 = 0x2_0000;
/// Where a PC has its firmware. The ACPI tables are here, the RSDP first.
pub const FIRMWARE: Range<u64> = 0x9_f000..0x10_0000;
pub const RSDP: u64 = 0xe_0000;

const CXL_BARS: u32 = 0xc000_0000;
pub const VIRTIO_BARS: Range<u32> = 0xd000_0000..0xd010_0000;
const ECAM: u64 = 0xe000_0000;
const CXL_BRIDGES: u32 = 0xf000_0000;
pub const IO_APIC: u32 = 0xfec0_0000;
pub const LOCAL_APIC: u32 = 0xfee0_0000;
/// Pages that KVM needs on Intel for a vCPU in real mode.
pub const KVM_TSS: usize = 0xfffb_d000;

pub const SERIAL_PORT: u16 = 0x3f8;
pub const SERIAL_IRQ: u32 = 4;
/// ACPI's sleep control and status registers, and its reset register after them.
pub const POWER_PORT: u16 = 0x600;

/// Where one node finds its peers.
pub struct Layout {
    /// Each peer's number, and the way to it. The root bus is 0, and each link has the next two.
    pub peers: Vec<(usize, Link)>,
}

impl Layout {
    pub fn new(memory: &PodMemory, node: usize) -> Self {
        let capacity = memory.capacity();
        let ram_end = guest_address(capacity).0.max(HIGH_RAM_START);
        let first_window = ram_end.next_multiple_of(2 << 30);
        let peers = (0..memory.nodes()).filter(|&peer| peer != node);
        let peers = peers.zip(0..).map(|(peer, place): (_, u32)| {
            let window = first_window + u64::from(place) * capacity;
            let link = Link {
                uid: peer as u32 + 1,
                serial: peer as u64,
                bus: 2 * place as u8 + 1,
                bridge_window: CXL_BARS + place * Link::BRIDGE_WINDOW_LEN,
                bridge_registers: CXL_BRIDGES + place * Link::BRIDGE_REGISTERS_LEN,
                window: window..window + capacity,
            };
            (peer, link)
        });
        Self {
            peers: peers.collect(),
        }
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.peers.iter().map(|(_, link)| link)
    }

    pub fn last_bus(&self) -> u8 {
        2 * self.peers.len() as u8
    }

    /// Only the buses in use, because Linux scans every one.
    pub fn ecam(&self) -> Range<u64> {
        ECAM..ECAM + ((u64::from(self.last_bus()) + 1) << 20)
    }

    pub fn bridge_registers(&self) -> Range<u64> {
        let len = self.peers.len() as u32 * Link::BRIDGE_REGISTERS_LEN;
        CXL_BRIDGES.into()..(CXL_BRIDGES + len).into()
    }

    /// Each node's window, by its number. This node's own is zero.
    pub fn windows(&self) -> Vec<u64> {
        let mut windows = vec![0; self.peers.len() + 1];
        for (peer, link) in &self.peers {
            windows[*peer] = link.window.start;
        }
        windows
    }
}

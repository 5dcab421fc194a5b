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
//! | The next multiple of 2 GiB | One CXL window for each peer, then the pool's and the expander's |

use std::ops::Range;

use cxlpod_cxl_type3::{Link, Performance};
use cxlpod_memory::{CAPACITY_UNIT, HIGH_RAM_START, guest_address};

use crate::PodConfig;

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

/// A peer's serial number is its node number. These come after all of those.
const POOL_SERIAL: u64 = 0x100;
const FIRST_EXPANDER_SERIAL: u64 = 0x200;

/// The expander's own share of what a CPU sees.
pub const EXPANDER: Performance = Performance {
    latency: 150,
    bandwidth: 32,
};

/// Where one node finds its CXL devices. The root bus is 0, and each link has the next two.
pub(crate) struct Layout {
    /// Each peer's number, and the way to it.
    pub peers: Vec<(usize, Link)>,
    /// Every node has the pool at the same addresses, and so its expander.
    pub pool: Option<Link>,
    pub expander: Option<Link>,
}

impl Layout {
    pub fn new(config: &PodConfig, node: usize) -> Self {
        let capacity = config.node_ram().next_multiple_of(CAPACITY_UNIT);
        let ram_end = guest_address(capacity).0.max(HIGH_RAM_START);
        let (mut places, mut end) = (0, ram_end.next_multiple_of(2 << 30));
        let mut next = |uid: usize, serial, size| {
            let (place, start) = (places, end);
            (places, end) = (place + 1, start + size);
            Link {
                uid: uid as u32,
                serial,
                bus: 2 * place as u8 + 1,
                bridge_window: CXL_BARS + place * Link::BRIDGE_WINDOW_LEN,
                bridge_registers: CXL_BRIDGES + place * Link::BRIDGE_REGISTERS_LEN,
                window: start..end,
                performance: None,
            }
        };
        let peers = (0..config.nodes).filter(|&peer| peer != node);
        let peers = peers.map(|peer| (peer, next(peer + 1, peer as u64, capacity)));
        Self {
            peers: peers.collect(),
            pool: (config.pool_capacity()).map(|size| next(config.nodes + 1, POOL_SERIAL, size)),
            expander: config.expander_capacity().map(|size| Link {
                performance: Some(EXPANDER),
                ..next(config.nodes + 2, FIRST_EXPANDER_SERIAL + node as u64, size)
            }),
        }
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        let peers = self.peers.iter().map(|(_, link)| link);
        peers.chain(&self.pool).chain(&self.expander)
    }

    pub fn last_bus(&self) -> u8 {
        2 * self.links().count() as u8
    }

    /// Only the buses in use, because Linux scans every one.
    pub fn ecam(&self) -> Range<u64> {
        ECAM..ECAM + ((u64::from(self.last_bus()) + 1) << 20)
    }

    pub fn bridge_registers(&self) -> Range<u64> {
        let len = self.links().count() as u32 * Link::BRIDGE_REGISTERS_LEN;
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

//! A node's physical address space, and its PCI buses.
//!
//! | From | What |
//! |---|---|
//! | 0 | RAM, with boot data and ACPI tables in its first MiB |
//! | `0xc000_0000` | The BARs of the CXL devices and ports |
//! | `0xd000_0000` | The virtio devices' BARs |
//! | `0xe000_0000` | ECAM |
//! | `0xf000_0000` | Each CXL host bridge's registers |
//! | 4 GiB | The rest of RAM |
//! | The next multiple of 2 GiB | One CXL window for each peer, then those of the pools and the expanders |

use std::ops::Range;

use cxlpod_cxl_type3::{DeviceSet, HostBridge, Link, Performance};
use cxlpod_memory::{CAPACITY_UNIT, HIGH_RAM_START, guest_address};
use cxlpod_pci::Address;

use crate::config::{Device, PodConfig, Use};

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

/// Where one node finds its CXL devices. The root bus is 0, and each host bridge has the next few.
pub(crate) struct Layout {
    /// Each peer's number, and the way to it.
    pub peers: Vec<(usize, Link)>,
    /// Their sets are [`PodConfig::all_devices`]. Every node has them at the same addresses.
    pub extras: Vec<HostBridge>,
    /// The start of the first pool's window, if that is to be `/dev/dax0.0`.
    pool: Option<u64>,
}

impl Layout {
    pub fn new(config: &PodConfig, node: usize) -> Self {
        let capacity = config.node_ram().next_multiple_of(CAPACITY_UNIT);
        let ram_end = guest_address(capacity).0.max(HIGH_RAM_START);
        let mut end = ram_end.next_multiple_of(2 << 30);
        let mut window = |size| {
            end += size;
            end - size..end
        };
        let peers = (0..config.nodes).filter(|&peer| peer != node).zip(0..);
        let peers = peers.map(|(peer, place)| {
            let link = Link {
                uid: peer as u32 + 1,
                serial: peer as u64,
                bus: 2 * place as u8 + 1,
                bridge_window: CXL_BARS + place * Link::BRIDGE_WINDOW_LEN,
                bridge_registers: CXL_BRIDGES + place * Link::BRIDGE_REGISTERS_LEN,
                window: window(capacity),
                performance: None,
            };
            (peer, link)
        });
        let mut layout = Self {
            peers: peers.collect(),
            extras: Vec::new(),
            pool: None,
        };
        let devices = config.all_devices();
        for group in devices.chunk_by(|one, next| one.switch.is_some() && one.switch == next.switch)
        {
            let sets = group.iter().map(|device| {
                let [volatile, persistent] = device.capacities().map(&mut window);
                device_set(device, node, volatile, persistent)
            });
            let last_bar = layout.bridges().last().map(|it| it.bar_window().end);
            layout.extras.push(HostBridge {
                uid: (config.nodes + 1 + layout.extras.len()) as u32,
                bus: layout.last_bus() + 1,
                bars: last_bar.unwrap_or(CXL_BARS),
                registers: layout.bridge_registers().end as u32,
                switch: group[0].switch.is_some(),
                sets: sets.collect(),
            });
        }
        // With no peer, the name may be that of another device that programs open.
        let is_free = |&place: &usize| place == 0 || config.nodes > 1;
        let pool = (devices.iter()).position(|it| it.shared && it.used_as() == Use::Dax);
        let pool = pool.filter(is_free).and_then(|it| layout.sets().nth(it));
        layout.pool = pool.map(|set| set.volatile.start);
        layout
    }

    /// The start of each window, in the order of the CEDT, by which Linux numbers the regions. That
    /// is the order of their addresses, except that the pool and the first have changed places.
    pub fn window_order(&self) -> Vec<u64> {
        let mut starts: Vec<_> = self.all_windows().map(|it| it.start).collect();
        if let Some(pool) = starts.iter().position(|&it| Some(it) == self.pool) {
            starts.swap(0, pool);
        }
        starts
    }

    /// The numbers of regions under whose names the window at `start` is to be found.
    pub fn aliases(&self, start: u64) -> Vec<u32> {
        let place = self.all_windows().take_while(|it| it.start < start).count();
        match self.pool == Some(start) {
            true => vec![0, place as u32],
            false => Vec::new(),
        }
    }

    fn all_windows(&self) -> impl Iterator<Item = &Range<u64>> {
        let peers = self.peers.iter().map(|(_, link)| &link.window);
        let all = peers.chain(self.sets().flat_map(DeviceSet::windows));
        all.filter(|it| !it.is_empty())
    }

    /// In the order of the ACPI tables.
    pub fn bridges(&self) -> impl Iterator<Item = HostBridge> {
        let peers = self.peers.iter().map(|(_, link)| link.host_bridge());
        peers.chain(self.extras.iter().cloned())
    }

    /// The devices that are not a peer.
    pub fn sets(&self) -> impl Iterator<Item = &DeviceSet> {
        self.extras.iter().flat_map(|bridge| &bridge.sets)
    }

    /// Where the last window ends.
    pub fn end(&self) -> u64 {
        self.all_windows().map(|it| it.end).max().unwrap_or(0)
    }

    pub fn last_bus(&self) -> u8 {
        self.bridges().last().map_or(0, |it| it.buses().end - 1)
    }

    /// Only the buses in use, because Linux scans every one.
    pub fn ecam(&self) -> Range<u64> {
        ECAM..ECAM + ((u64::from(self.last_bus()) + 1) << 20)
    }

    pub fn config_space(&self, function: Address) -> u64 {
        ECAM + function.ecam_offset()
    }

    pub fn bridge_registers(&self) -> Range<u64> {
        let len = self.bridges().count() as u32 * Link::BRIDGE_REGISTERS_LEN;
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

fn device_set(
    device: &Device,
    node: usize,
    volatile: Range<u64>,
    persistent: Range<u64>,
) -> DeviceSet {
    let performance = Performance {
        latency: device.latency.as_nanos() as u16,
        bandwidth: (device.bandwidth >> 30) as u16,
    };
    let serial = |way| serial(device, node as u64, way as u64);
    DeviceSet {
        serials: (0..device.interleave).map(serial).collect(),
        granularity: device.granularity as u32,
        performance: (!device.shared && !volatile.is_empty()).then_some(performance),
        volatile,
        persistent,
        committed: device.used_as() != Use::Manual,
    }
}

/// Labels hold a checksum of serial numbers, so those must not change when other devices come or
/// go. The upper bits are therefore the FNV-1a hash of the name.
fn serial(device: &Device, node: u64, way: u64) -> u64 {
    let mix = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    let hash = u64::from(device.name.bytes().fold(0x811c_9dc5, mix));
    match (&*device.name, device.shared, way) {
        ("pool", true, 0) => POOL_SERIAL,
        ("expander", false, 0) => FIRST_EXPANDER_SERIAL + node,
        (_, true, _) => hash << 16 | way << 8,
        (_, false, _) => hash << 16 | way << 8 | node,
    }
}

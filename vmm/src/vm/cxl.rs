//! A running node's CXL devices, and what its agent is told of them.

use std::ops::Range;
use std::sync::Arc;

use cxlpod_cxl_type3::{Fault, Hierarchy, HostBridge, Refusal};
use cxlpod_pci::Bus;
use cxlpod_protocol::cxl::{Card, Device, Usage, Window};

use super::machine::Machine;
use super::{Extras, Fabric, Layout};
use crate::base::error::{Context, Result};
use crate::config::{self, Use};

#[derive(Default)]
pub(crate) struct Cxl {
    node: usize,
    /// For each device that is not a peer: its host bridge, and which set it is there.
    sets: Vec<(Arc<Hierarchy>, usize)>,
    /// The peers, and then those devices as they were at boot.
    described: Vec<Device>,
}

impl Cxl {
    pub(super) fn attach(
        fabric: &Fabric,
        node: usize,
        layout: &Layout,
        machine: &Arc<Machine>,
        bus: &mut Bus,
    ) -> Result<Self> {
        let (ecam, action) = (layout.ecam().start, "attach a CXL device");
        for (_, link) in &layout.peers {
            link.attach(bus, ecam).during(action)?;
        }
        let mut sets = Vec::new();
        for bridge in &layout.extras {
            let devices = (sets.len()..).take(bridge.sets.len());
            let populations: Vec<_> =
                (devices.map(|it| fabric.extras.population(it, node))).collect();
            let hierarchy = Hierarchy::new(bridge.clone(), &populations, machine.clone());
            let hierarchy = hierarchy.during(action)?;
            hierarchy.attach(bus, ecam).during(action)?;
            sets.extend((0..bridge.sets.len()).map(|set| (hierarchy.clone(), set)));
        }
        let described = describe(fabric, node, layout);
        Ok(Self {
            node,
            sets,
            described,
        })
    }

    pub fn at_boot(&self) -> cxlpod_protocol::Fabric {
        let devices = self.described.clone();
        cxlpod_protocol::Fabric { devices }
    }

    /// Here and below, `device` counts those that are not a peer.
    pub fn describe(&self, device: usize) -> Device {
        self.described[self.described.len() - self.sets.len() + device].clone()
    }

    pub fn plug(&self, extras: &Extras, device: usize) {
        let (hierarchy, set) = &self.sets[device];
        hierarchy.plug(*set);
        extras.set_plugged(device, self.node, true);
    }

    pub fn unplug(&self, extras: &Extras, device: usize) -> Result<()> {
        let (hierarchy, set) = &self.sets[device];
        hierarchy.unplug(*set);
        extras.set_plugged(device, self.node, false);
        (extras.power_off(device, self.node)).during("clear the device's memory")
    }

    /// The windows of the devices that are the node's RAM.
    pub fn expanders(&self) -> Vec<Range<u64>> {
        let devices = self.described.iter().filter(|it| it.usage == Usage::Ram);
        let windows = devices.filter_map(|it| it.volatile);
        windows.map(|it| it.start..it.start + it.size).collect()
    }

    pub(super) fn power_off(&self) {
        self.sets.iter().for_each(|(it, _)| it.power_off());
    }

    pub fn inject(&self, device: usize, way: usize, fault: Fault) -> Result<(), Refusal> {
        let (hierarchy, set) = &self.sets[device];
        hierarchy.inject(*set, way, fault)
    }
}

fn describe(fabric: &Fabric, node: usize, layout: &Layout) -> Vec<Device> {
    let peers = layout.peers.iter().map(|(peer, _)| {
        let device = config::Device::new(format!("node{peer}"));
        (device, Usage::Peer, true)
    });
    let others = fabric.config.all_devices().into_iter().enumerate();
    let others = others.map(|(index, device)| {
        let usage = match device.used_as() {
            Use::Ram => Usage::Ram,
            Use::Dax => Usage::Dax,
            Use::Manual => Usage::Manual,
        };
        (device, usage, fabric.extras.is_plugged(index, node))
    });
    let (order, are_sparse) = (layout.window_order(), fabric.config.has_sparse_pools());
    let window = |range: &Range<u64>| {
        Some(Window {
            size: Some(range.end - range.start).filter(|&size| size > 0)?,
            start: range.start,
            index: order.iter().position(|&it| it == range.start)? as u32,
        })
    };
    let bridges: Vec<_> = layout.bridges().collect();
    let sets = (bridges.iter()).flat_map(|it| (0..it.sets.len()).map(move |set| (it, set)));
    let devices = peers.chain(others).zip(sets);
    let devices = devices.map(|((device, usage, plugged), (bridge, set))| Device {
        name: device.name,
        usage,
        shared: device.shared || usage == Usage::Peer,
        plugged,
        cards: cards(bridge, set),
        granularity: bridge.sets[set].granularity,
        align: device.align,
        is_sparse: device.shared && are_sparse,
        aliases: layout.aliases(bridge.sets[set].volatile.start),
        volatile: window(&bridge.sets[set].volatile),
        persistent: window(&bridge.sets[set].persistent),
    });
    devices.collect()
}

fn cards(bridge: &HostBridge, set: usize) -> Vec<Card> {
    let places = bridge.places().filter(|place| place.set == set);
    let cards = places.map(|place| Card {
        port: (place.port.bus, place.port.device),
        bus: place.bus,
    });
    cards.collect()
}

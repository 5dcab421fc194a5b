//! The fabric as each node sees it, for drawing.

use std::ops::Range;

use cxlpod_cxl_type3::HostBridge;
use serde::{Deserialize, Serialize};

use crate::base::size::Size;
use crate::config::{Device, PodConfig, Use};
use crate::vm::Layout;

/// Every host bridge, switch and card of a pod.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Topology {
    /// The host bridges of each node, in the order in which its kernel finds their cards.
    pub nodes: Vec<Vec<BridgeView>>,
}

/// A host bridge.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BridgeView {
    /// Its root bus.
    pub bus: u8,
    /// The name of the switch below it.
    pub switch: Option<String>,
    /// What is below it.
    pub devices: Vec<DeviceView>,
}

/// A peer's RAM, a pool or an expander.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeviceView {
    /// What its links in `/dev/cxlpod` start with.
    pub name: String,
    /// The node whose RAM it is.
    pub peer: Option<usize>,
    /// Whether other nodes have the same memory.
    pub shared: bool,
    /// Whether it is there.
    pub plugged: bool,
    /// Its capacity and its use, in words.
    pub summary: String,
    /// The bus and the serial number of each card.
    pub cards: Vec<(u8, u64)>,
    /// Its volatile and then its persistent window, as far as it has them.
    pub windows: Vec<Range<u64>>,
}

impl Topology {
    /// What a pod would boot with. `config` must have passed its [check](PodConfig::check).
    pub fn of(config: &PodConfig) -> Self {
        let devices = config.all_devices();
        Self::with(config, |device, _| devices[device].plugged)
    }

    /// `is_plugged` takes a device that is not a peer, and a node.
    pub(crate) fn with(config: &PodConfig, is_plugged: impl Fn(usize, usize) -> bool) -> Self {
        let devices = config.all_devices();
        let node = |node| {
            let layout = Layout::new(config, node);
            let peers = layout.peers.iter().map(|(peer, link)| BridgeView {
                bus: link.bus,
                switch: None,
                devices: vec![DeviceView {
                    peer: Some(*peer),
                    summary: format!("{} of RAM", Size(config.memory)),
                    ..view(format!("node{peer}"), &link.host_bridge(), 0)
                }],
            });
            let mut next = 0;
            let others = layout.extras.iter().map(|bridge| {
                let first = next;
                next += bridge.sets.len();
                let views = (first..next).map(|index| DeviceView {
                    shared: devices[index].shared,
                    plugged: is_plugged(index, node),
                    summary: summary(&devices[index]),
                    ..view(devices[index].name.clone(), bridge, index - first)
                });
                BridgeView {
                    bus: bridge.bus,
                    switch: devices[first].switch.clone(),
                    devices: views.collect(),
                }
            });
            peers.chain(others).collect()
        };
        Self {
            nodes: (0..config.nodes).map(node).collect(),
        }
    }
}

fn view(name: String, bridge: &HostBridge, index: usize) -> DeviceView {
    let (set, places) = (&bridge.sets[index], bridge.places());
    let places = places.filter(|place| place.set == index);
    DeviceView {
        name,
        peer: None,
        shared: true,
        plugged: true,
        summary: String::new(),
        cards: places.map(|it| (it.bus, set.serials[it.way])).collect(),
        windows: set.windows().cloned().collect(),
    }
}

fn summary(device: &Device) -> String {
    let [volatile, persistent] = device.capacities();
    let (usage, ways) = (device.used_as(), device.interleave);
    let parts = [
        (volatile > 0).then(|| match usage {
            Use::Ram => format!("{} as a NUMA node", Size(volatile)),
            Use::Dax => format!("{} as device DAX", Size(volatile)),
            Use::Manual => format!("{} volatile", Size(volatile)),
        }),
        (persistent > 0).then(|| format!("{} persistent", Size(persistent))),
        (ways > 1).then(|| format!("{ways} ways of {}", Size(device.granularity))),
        (usage == Use::Manual).then(|| "no regions at boot".into()),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

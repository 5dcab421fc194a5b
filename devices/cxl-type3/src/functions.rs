//! The configuration spaces of the ports and the device (CXL 3.1, section 8.1).

use std::sync::{Arc, Mutex};

use cxlpod_pci::{
    Aer, ConfigSpace, ErrorMessage, Identity, Msi, MsiSink, Port, PortType, RegisterFile, Slot,
};

use crate::bridge::MIB;
use crate::{BLOCK, DeviceSet, HostBridge, Place};

/// The CXL consortium's vendor ID. Drivers match these functions by class.
const VENDOR: u16 = 0x1e98;
const CLASS_BRIDGE: u32 = 0x06_0400;
const CLASS_CXL_MEMORY: u32 = 0x05_0210;

const SERIAL_NUMBER: u16 = 0x03;
const DVSEC: u16 = 0x23;
const DVSEC_DEVICE: u16 = 0;
const DVSEC_PORT_FLUSH: u16 = 4;
const DVSEC_DEVICE_FLUSH: u16 = 5;
const DVSEC_REGISTER_LOCATOR: u16 = 8;

/// CXL.io, CXL.mem, memory set up by hardware, and one range.
const DEVICE_CAPABILITIES: u16 = 0x1e;
/// CXL.io and CXL.mem.
const DEVICE_ENABLED: u16 = 0x06;
const RANGE_VALID_AND_ACTIVE: u64 = 0b11;

/// Seventy seconds for each phase of a Global Persistent Flush. Linux would set them otherwise.
const FLUSH_TIMEOUTS: u32 = 0x0707_0707;

const BLOCK_COMPONENT: u32 = 1 << 8;
const BLOCK_DEVICE: u32 = 3 << 8;

fn identity(kind: PortType) -> Identity {
    let (device, class) = match kind {
        PortType::RootPort => (1, CLASS_BRIDGE),
        PortType::Endpoint => (3, CLASS_CXL_MEMORY),
        PortType::Upstream => (4, CLASS_BRIDGE),
        PortType::Downstream => (5, CLASS_BRIDGE),
    };
    Identity {
        vendor: VENDOR,
        device,
        class,
    }
}

impl HostBridge {
    /// The port that a device is plugged into, and its AER if it is a root port with a slot.
    pub(crate) fn port(&self, place: Place, slot: Option<Slot>) -> (Port, Option<Aer>) {
        let kind = match self.switch {
            true => PortType::Downstream,
            false => PortType::RootPort,
        };
        let (buses, window) = (place.bus..place.bus + 1, place.bar..place.bar + MIB);
        let mut space = ConfigSpace::bridge_to(identity(kind), place.port.bus, buses, window);
        add_port_flush(&mut space);
        add_component_registers(&mut space, self.port_bar(place));
        let aer = slot.as_ref().map(|_| Aer::at_root(&mut space));
        (Port::new(space, kind, place.port.device, slot), aer)
    }

    pub(crate) fn switch_ports(&self) -> SwitchPorts {
        let port = |kind, bus, bar| {
            let buses = bus + 1..self.buses().end;
            let mut space = ConfigSpace::bridge_to(identity(kind), bus, buses, self.bars..bar);
            space.add_express(kind);
            add_component_registers(&mut space, bar);
            space
        };
        let [upstream_bar, root_bar] = self.switch_bars();
        let mut root = port(PortType::RootPort, self.bus, root_bar);
        add_port_flush(&mut root);
        let upstream = port(PortType::Upstream, self.bus + 1, upstream_bar);
        SwitchPorts {
            aer: Aer::at_root(&mut root),
            msi: Msi::new(&mut root),
            root: Arc::new(root.registers.into()),
            upstream: Arc::new(upstream.registers.into()),
        }
    }
}

/// The root port above a switch, and on the next bus the switch's upstream port.
pub(crate) struct SwitchPorts {
    pub root: Arc<Mutex<RegisterFile>>,
    pub upstream: Arc<Mutex<RegisterFile>>,
    aer: Aer,
    msi: Msi,
}

impl SwitchPorts {
    pub fn receive(&self, message: ErrorMessage, sink: &dyn MsiSink) {
        let asks = self.aer.receive(&mut self.root.lock().unwrap(), message);
        if asks {
            self.msi.raise(&*self.root, sink);
        }
    }
}

pub(crate) fn endpoint(set: &DeviceSet, place: Place) -> ConfigSpace {
    let mut space = ConfigSpace::endpoint(identity(PortType::Endpoint));
    space.set_bar(place.bar, 2 * BLOCK);
    space.add_express(PortType::Endpoint);
    let serial = space.add_extended_capability(SERIAL_NUMBER, 12);
    let device = add_dvsec(&mut space, DVSEC_DEVICE, 1, 0x38);
    add_locator(&mut space, &[BLOCK_COMPONENT, BLOCK | BLOCK_DEVICE]);
    // A flush takes it no time and no power.
    add_dvsec(&mut space, DVSEC_DEVICE_FLUSH, 0, 0x10);

    let registers = &mut space.registers;
    registers.set_u64(serial + 4, set.serials[place.way]);
    registers.set_u16(device + 0x0a, DEVICE_CAPABILITIES);
    registers.set_u16(device + 0x0c, DEVICE_ENABLED);
    // The size and the base of the range, each with its high half first.
    let size = set.capacities().iter().sum::<u64>() | RANGE_VALID_AND_ACTIVE;
    registers.set_u64(device + 0x18, size.rotate_left(32));
    registers.set_u64(device + 0x20, set.volatile.start.rotate_left(32));
    space
}

fn add_port_flush(space: &mut ConfigSpace) {
    let timeouts = add_dvsec(space, DVSEC_PORT_FLUSH, 0, 0x10) + 0x0c;
    space.registers.set_u32(timeouts, FLUSH_TIMEOUTS);
    space.registers.allow_bits(timeouts, 0x0f0f_0f0f);
}

/// Linux 7 takes no port without them.
fn add_component_registers(port: &mut ConfigSpace, bar: u32) {
    port.set_bar(bar, BLOCK);
    add_locator(port, &[BLOCK_COMPONENT]);
}

fn add_locator(space: &mut ConfigSpace, blocks: &[u32]) {
    let len = 0x0c + 8 * blocks.len() as u16;
    let first = add_dvsec(space, DVSEC_REGISTER_LOCATOR, 0, len) + 0x0c;
    for (at, &block) in (first..).step_by(8).zip(blocks) {
        space.registers.set_u32(at, block);
    }
}

fn add_dvsec(space: &mut ConfigSpace, id: u16, revision: u16, len: u16) -> usize {
    let at = space.add_extended_capability(DVSEC, len.into());
    space.registers.set_u16(at + 4, VENDOR);
    space.registers.set_u16(at + 6, len << 4 | revision);
    space.registers.set_u16(at + 8, id);
    at
}

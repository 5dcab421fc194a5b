//! The configuration spaces of the root port and the device (CXL 3.1, section 8.1).

use cxlpod_pci::{ConfigSpace, Identity, PortType, RegisterFile};

use crate::{BLOCK, Link};

/// The CXL consortium's vendor ID. Drivers match these functions by class.
const VENDOR: u16 = 0x1e98;
const CLASS_BRIDGE: u32 = 0x06_0400;
const CLASS_CXL_MEMORY: u32 = 0x05_0210;

const SERIAL_NUMBER: u16 = 0x03;
const DVSEC: u16 = 0x23;
const DVSEC_DEVICE: u16 = 0;
const DVSEC_REGISTER_LOCATOR: u16 = 8;

/// CXL.io, CXL.mem, memory set up by hardware, and one range.
const DEVICE_CAPABILITIES: u16 = 0x1e;
/// CXL.io and CXL.mem.
const DEVICE_ENABLED: u16 = 0x06;
const RANGE_VALID_AND_ACTIVE: u32 = 0b11;

const BLOCK_COMPONENT: u32 = 1 << 8;
const BLOCK_DEVICE: u32 = 3 << 8;

impl Link {
    pub(crate) fn root_port(&self) -> RegisterFile {
        let identity = Identity {
            vendor: VENDOR,
            device: 1,
            class: CLASS_BRIDGE,
        };
        let mut space = ConfigSpace::bridge(identity, self.bus, self.bridge_window);
        space.add_express(PortType::RootPort);
        space.registers
    }

    pub(crate) fn endpoint(&self) -> ConfigSpace {
        let mut space = ConfigSpace::endpoint(Identity {
            vendor: VENDOR,
            device: 3,
            class: CLASS_CXL_MEMORY,
        });
        space.set_bar(self.bridge_window, 2 * BLOCK);
        space.add_express(PortType::Endpoint);
        let serial = space.add_extended_capability(SERIAL_NUMBER, 12);
        let device = add_dvsec(&mut space, DVSEC_DEVICE, 1, 0x38);
        let locator = add_dvsec(&mut space, DVSEC_REGISTER_LOCATOR, 0, 0x1c);

        let registers = &mut space.registers;
        registers.set_u64(serial + 4, self.serial);
        registers.set_u16(device + 0x0a, DEVICE_CAPABILITIES);
        registers.set_u16(device + 0x0c, DEVICE_ENABLED);
        // The size and the base of the range, each with its high half first.
        let size = self.capacity() | u64::from(RANGE_VALID_AND_ACTIVE);
        registers.set_u64(device + 0x18, size.rotate_left(32));
        registers.set_u64(device + 0x20, self.window.start.rotate_left(32));
        registers.set_u32(locator + 0x0c, BLOCK_COMPONENT);
        registers.set_u32(locator + 0x14, BLOCK | BLOCK_DEVICE);
        space
    }
}

fn add_dvsec(space: &mut ConfigSpace, id: u16, revision: u16, len: u16) -> usize {
    let at = space.add_extended_capability(DVSEC, len.into());
    space.registers.set_u16(at + 4, VENDOR);
    space.registers.set_u16(at + 6, len << 4 | revision);
    space.registers.set_u16(at + 8, id);
    at
}

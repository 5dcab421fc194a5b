//! Building a function's configuration space (PCI Express Base Specification, chapter 7).

use std::ops::Range;

use crate::RegisterFile;

const COMMAND: usize = 0x04;
const STATUS: usize = 0x06;
const CLASS: usize = 0x08;
const HEADER_TYPE: usize = 0x0e;
const BAR0: usize = 0x10;
const BUS_NUMBERS: usize = 0x18;
const MEMORY_WINDOW: usize = 0x20;
const SUBSYSTEM: usize = 0x2c;
const CAPABILITY_POINTER: usize = 0x34;
const INTERRUPT_LINE: usize = 0x3c;
const BRIDGE_CONTROL: usize = 0x3e;
const FIRST_CAPABILITY: usize = 0x40;
const FIRST_EXTENDED_CAPABILITY: usize = 0x100;

const COMMAND_MEMORY: u16 = 1 << 1;
/// Memory space, bus master, parity response, SERR# and interrupt disable.
const COMMAND_WRITABLE: u32 = 0x0546;
const STATUS_CAPABILITIES: u16 = 1 << 4;

const EXPRESS_CAPABILITY: u8 = 0x10;
/// 32 GT/s on 16 lanes.
const LINK: u16 = 0x0105;

/// Function 0 of a device on a bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    /// The bus number.
    pub bus: u8,
    /// The device number, below 32.
    pub device: u8,
}

impl Address {
    /// Where the function's configuration space lies in the ECAM region.
    pub fn ecam_offset(self) -> u64 {
        u64::from(self.bus) << 20 | u64::from(self.device) << 15
    }
}

/// What drivers match a function by.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    /// The vendor ID.
    pub vendor: u16,
    /// The device ID.
    pub device: u16,
    /// Base class, subclass and programming interface.
    pub class: u32,
}

/// A function's role in the PCI Express hierarchy.
#[derive(Clone, Copy, Debug)]
pub enum PortType {
    /// A device at the end of a link.
    Endpoint = 0,
    /// The root complex's end of a link.
    RootPort = 4,
    /// The port of a switch that faces the root complex.
    Upstream = 5,
    /// A port of a switch that faces a device.
    Downstream = 6,
}

/// A configuration space under construction.
#[derive(Debug)]
pub struct ConfigSpace {
    /// The space so far, for a capability's fields to be filled in.
    pub registers: RegisterFile,
    /// The pointer to the next capability, and where that one may start.
    next: (usize, usize),
    /// The last extended capability, and where the next one may start.
    next_extended: (Option<usize>, usize),
}

impl ConfigSpace {
    /// Bytes in a configuration space.
    pub const LEN: u64 = 4096;

    /// An ordinary function, with a type 0 header.
    pub fn endpoint(identity: Identity) -> Self {
        let mut space = Self::new(identity);
        space.registers.set_u16(SUBSYSTEM, identity.vendor);
        space.registers.set_u16(SUBSYSTEM + 2, identity.device);
        space
    }

    /// A bridge on `bus`, with the next bus behind it and the MiB at `window` forwarded there.
    pub fn bridge(identity: Identity, bus: u8, window: u32) -> Self {
        Self::bridge_to(identity, bus, bus + 1..bus + 2, window..window + (1 << 20))
    }

    /// A bridge on `bus`, with `buses` behind it and the whole MiBs of `window` forwarded there.
    pub fn bridge_to(identity: Identity, bus: u8, buses: Range<u8>, window: Range<u32>) -> Self {
        let mut space = Self::new(identity);
        let registers = &mut space.registers;
        registers.set(HEADER_TYPE, [1]);
        registers.set(BUS_NUMBERS, [bus, buses.start, buses.end - 1]);
        registers.allow_bits(BUS_NUMBERS, 0x00ff_ffff);
        registers.set_u32(MEMORY_WINDOW, (window.end - (1 << 20)) | window.start >> 16);
        registers.allow_bits(MEMORY_WINDOW, 0xfff0_fff0);
        registers.allow_bits(BRIDGE_CONTROL, 0x3);
        space
    }

    fn new(identity: Identity) -> Self {
        let mut registers = RegisterFile::new(Self::LEN as usize);
        registers.set_u16(0, identity.vendor);
        registers.set_u16(2, identity.device);
        registers.set_u16(COMMAND, COMMAND_MEMORY);
        registers.allow_bits(COMMAND, COMMAND_WRITABLE);
        registers.set_u16(STATUS, STATUS_CAPABILITIES);
        registers.set_u32(CLASS, identity.class << 8 | 1);
        registers.allow_bits(INTERRUPT_LINE, 0xff);
        Self {
            registers,
            next: (CAPABILITY_POINTER, FIRST_CAPABILITY),
            next_extended: (None, FIRST_EXTENDED_CAPABILITY),
        }
    }

    /// Makes BAR 0 a 32-bit memory BAR. `len` is a power of two that divides `base`.
    pub fn set_bar(&mut self, base: u32, len: u32) {
        assert!(len.is_power_of_two() && base.is_multiple_of(len));
        self.registers.set_u32(BAR0, base);
        self.registers.allow_bits(BAR0, !(len - 1));
    }

    /// Appends a capability of `len` bytes, header included, and returns its offset.
    pub fn add_capability(&mut self, id: u8, len: usize) -> usize {
        let (pointer, at) = self.next;
        assert!(at + len <= FIRST_EXTENDED_CAPABILITY);
        self.registers.set(pointer, [at as u8]);
        self.registers.set(at, [id]);
        self.next = (at + 1, (at + len).next_multiple_of(4));
        at
    }

    /// Appends an extended capability of `len` bytes, header included, and returns its offset.
    pub fn add_extended_capability(&mut self, id: u16, len: usize) -> usize {
        const VERSION: u16 = 1;
        let (last, at) = self.next_extended;
        if let Some(last) = last {
            self.registers.set_u16(last + 2, (at as u16) << 4 | VERSION);
        }
        self.registers.set_u16(at, id);
        self.registers.set_u16(at + 2, VERSION);
        self.next_extended = (Some(at), (at + len).next_multiple_of(4));
        at
    }

    /// Appends the PCI Express capability, with a trained link, and returns its offset.
    pub fn add_express(&mut self, port_type: PortType) -> usize {
        const VERSION: u16 = 2;
        let at = self.add_capability(EXPRESS_CAPABILITY, 0x3c);
        let registers = &mut self.registers;
        registers.set_u16(at + 0x02, (port_type as u16) << 4 | VERSION);
        registers.allow_bits(at + 0x08, 0x7fff); // Device control.
        registers.set_u16(at + 0x0c, LINK); // Link capabilities.
        registers.set_u16(at + 0x12, LINK); // Link status.
        at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IDENTITY: Identity = Identity {
        vendor: 0x1234,
        device: 0x5678,
        class: 0x05_0210,
    };

    #[test]
    fn a_bar_reveals_its_size_and_can_be_restored() {
        let mut space = ConfigSpace::endpoint(IDENTITY);
        space.set_bar(0xc000_0000, 0x2_0000);
        space.registers.write(0x10, &[0xff; 4]);
        assert_eq!(space.registers.u32(0x10), 0xfffe_0000);
        space.registers.write(0x10, &0xc000_0000u32.to_le_bytes());
        assert_eq!(space.registers.u32(0x10), 0xc000_0000);
    }

    #[test]
    fn capabilities_are_chained_in_order() {
        let mut space = ConfigSpace::endpoint(IDENTITY);
        assert_eq!(space.add_capability(0x09, 0x11), 0x40);
        assert_eq!(space.add_capability(0x11, 12), 0x54);
        assert_eq!(space.add_extended_capability(0x03, 12), 0x100);
        assert_eq!(space.add_extended_capability(0x23, 8), 0x10c);
        let registers = space.registers;
        assert_eq!(registers.bytes(0x34)[0], 0x40);
        assert_eq!((registers.u16(0x40), registers.u16(0x54)), (0x5409, 0x0011));
        assert_eq!(registers.u32(0x100), 0x10c1_0003);
        assert_eq!(registers.u32(0x10c), 0x0001_0023);
    }
}

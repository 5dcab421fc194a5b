//! The upper end of a link, with or without a hot-plug slot (PCI Express 6.0, sections 6.7 and
//! 7.5.3).
//!
//! The link starts disabled, so the guest decides when it finds the device. Presence is detected
//! in band: a slot whose link is disabled looks empty.

use std::sync::{Arc, Mutex};

use crate::{Aer, ConfigSpace, ErrorMessage, Msi, MsiSink, PortType, RegisterFile, Registers};

const FLAGS: usize = 0x02;
const LINK_CAPABILITIES: usize = 0x0c;
const LINK_CONTROL: usize = 0x10;
const LINK_STATUS: usize = 0x12;
const SLOT_CAPABILITIES: usize = 0x14;
const SLOT_CONTROL: usize = 0x18;
const SLOT_STATUS: usize = 0x1a;

const FLAG_SLOT: u16 = 1 << 8;
const LINK_REPORTS_ACTIVE: u32 = 1 << 20;
const LINK_DISABLE: u16 = 1 << 4;
const LINK_ACTIVE: u16 = 1 << 13;
/// Surprise removal, hot-plug, and commands that take no time.
const SLOT_FEATURES: u32 = 1 << 5 | 1 << 6 | 1 << 18;
const SLOT_INTERRUPTS: u16 = 1 << 5;
const PRESENCE_CHANGED: u16 = 1 << 3;
const PRESENT: u16 = 1 << 6;
const LINK_CHANGED: u16 = 1 << 8;
/// Each event's bit in the slot's status, and the bit of its control that enables it.
const EVENTS: [(u16, u16); 2] = [(PRESENCE_CHANGED, 1 << 3), (LINK_CHANGED, 1 << 12)];

/// What makes a port a hot-plug slot.
pub struct Slot {
    /// The number that the guest knows it by, which no other slot has.
    pub number: u8,
    /// Where its interrupts go.
    pub sink: Arc<dyn MsiSink>,
}

/// A root port, or a downstream port of a switch. As [`Registers`], it is its configuration space.
pub struct Port {
    registers: Mutex<RegisterFile>,
    /// The offset of the PCI Express capability.
    express: usize,
    slot: Option<(Msi, Arc<dyn MsiSink>)>,
    /// Whether a device is there. It is locked first, for as long as anything changes.
    occupied: Mutex<bool>,
}

impl Port {
    /// Port `number` of its host bridge or switch, with nothing in it. `space` is a bridge's.
    pub fn new(mut space: ConfigSpace, kind: PortType, number: u8, slot: Option<Slot>) -> Self {
        let at = space.add_express(kind);
        let registers = &mut space.registers;
        let mut link = registers.u32(at + LINK_CAPABILITIES) | u32::from(number) << 24;
        registers.set_u16(at + LINK_CONTROL, LINK_DISABLE);
        registers.allow_bits(at + LINK_CONTROL, LINK_DISABLE.into());
        if let Some(slot) = &slot {
            link |= LINK_REPORTS_ACTIVE;
            registers.set_u16(at + FLAGS, registers.u16(at + FLAGS) | FLAG_SLOT);
            let features = u32::from(slot.number) << 19 | SLOT_FEATURES;
            registers.set_u32(at + SLOT_CAPABILITIES, features);
            registers.allow_bits(at + SLOT_CONTROL, 0x103f);
            registers.allow_clearing(at + SLOT_STATUS, (PRESENCE_CHANGED | LINK_CHANGED).into());
        }
        registers.set_u32(at + LINK_CAPABILITIES, link);
        Self {
            slot: slot.map(|slot| (Msi::new(&mut space), slot.sink)),
            registers: Mutex::new(space.registers),
            express: at,
            occupied: Mutex::new(false),
        }
    }

    /// Passes on an error message from below, if this is a root port with a slot and with `aer`.
    pub fn receive(&self, aer: Aer, message: ErrorMessage) {
        let asks = aer.receive(&mut self.registers.lock().unwrap(), message);
        if let Some((msi, sink)) = self.slot.as_ref().filter(|_| asks) {
            msi.raise(&self.registers, &**sink);
        }
    }

    /// Whether the guest can reach a device through the port.
    pub fn is_up(&self) -> bool {
        let registers = self.registers.lock().unwrap();
        registers.u16(self.express + LINK_STATUS) & LINK_ACTIVE != 0
    }

    /// Takes note that a device has come or gone.
    pub fn set_occupied(&self, now: bool) {
        self.update(|_, occupied| *occupied = now);
    }

    /// Applies `change`, and tells the guest what that has done to the link.
    fn update(&self, change: impl FnOnce(&mut RegisterFile, &mut bool)) {
        let at = self.express;
        let mut occupied = self.occupied.lock().unwrap();
        let mut registers = self.registers.lock().unwrap();
        let was_asking = self.asks_for_attention(&registers);
        change(&mut registers, &mut occupied);

        let up = *occupied && registers.u16(at + LINK_CONTROL) & LINK_DISABLE == 0;
        let link = registers.u16(at + LINK_STATUS);
        if up != (link & LINK_ACTIVE != 0) {
            registers.set_u16(at + LINK_STATUS, link ^ LINK_ACTIVE);
            if self.slot.is_some() {
                let status = registers.u16(at + SLOT_STATUS) ^ PRESENT;
                registers.set_u16(at + SLOT_STATUS, status | PRESENCE_CHANGED | LINK_CHANGED);
            }
        }
        let asks = !was_asking && self.asks_for_attention(&registers);
        drop(registers);
        if let Some((msi, sink)) = self.slot.as_ref().filter(|_| asks) {
            msi.raise(&self.registers, &**sink);
        }
    }

    fn asks_for_attention(&self, registers: &RegisterFile) -> bool {
        let [control, status] =
            [SLOT_CONTROL, SLOT_STATUS].map(|at| registers.u16(self.express + at));
        let is_due = |&(event, enable)| status & event != 0 && control & enable != 0;
        control & SLOT_INTERRUPTS != 0 && EVENTS.iter().any(is_due)
    }
}

impl Registers for Port {
    fn read(&self, offset: u64, data: &mut [u8]) {
        self.registers.read(offset, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        self.update(|registers, _| registers.write(offset, data));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Identity;

    #[test]
    fn a_slot_interrupts_once_for_each_change_that_the_guest_has_caught_up_with() {
        let (vendor, device, class) = (1, 1, 0x06_0400);
        let identity = Identity {
            vendor,
            device,
            class,
        };
        let messages = Arc::new(Mutex::new(Vec::new()));
        let sink = messages.clone();
        let space = ConfigSpace::bridge(identity, 1, 0xc000_0000);
        let port = Port::new(space, PortType::RootPort, 0, Some(Slot { number: 2, sink }));
        let store = |at: usize, value: u16| port.write(at as u64, &value.to_le_bytes());
        let status = || port.registers.lock().unwrap().u16(0x40 + SLOT_STATUS);
        port.write(0x80, &0xfee0_0000u64.to_le_bytes());
        store(0x88, 0x31);
        store(0x7e, 1);
        store(0x40 + SLOT_CONTROL, 0x1028);

        port.set_occupied(true);
        assert_eq!((port.is_up(), status()), (false, 0));
        store(0x40 + LINK_CONTROL, 0);
        assert_eq!((port.is_up(), status()), (true, 0x148));
        store(0x40 + SLOT_STATUS, 0xffff);
        assert_eq!(status(), PRESENT);
        port.set_occupied(false);
        assert_eq!((port.is_up(), status()), (false, 0x108));
        port.set_occupied(true);
        assert_eq!(*messages.lock().unwrap(), [(0xfee0_0000, 0x31); 2]);
    }
}

//! The devices on I/O ports: the serial console, and ACPI's power registers.

use std::sync::Arc;

use cxlpod_pci::Registers;
use parking_lot::Mutex;
use vm_superio::serial::NoEvents;
use vm_superio::{Serial, Trigger};
use vmm_sys_util::eventfd::EventFd;

use crate::link::Link;
use crate::link::kernel_log::KernelLog;

/// The sleep type that the DSDT gives for S5.
pub const SLEEP_TYPE_OFF: u8 = 5;
const SLEEP_ENABLE: u8 = 1 << 5;
/// The offset of the reset register from the sleep registers.
pub const RESET_REGISTER: u16 = 1;

struct Irq(EventFd);

impl Trigger for Irq {
    type E = std::io::Error;

    fn trigger(&self) -> std::io::Result<()> {
        self.0.write(1)
    }
}

/// A 16550 that only ever sends.
pub struct Console(Mutex<Serial<Irq, NoEvents, KernelLog>>);

impl Console {
    pub fn new(irq: EventFd, log: KernelLog) -> Self {
        Self(Mutex::new(Serial::new(Irq(irq), log)))
    }
}

impl Registers for Console {
    fn read(&self, offset: u64, data: &mut [u8]) {
        data.fill(self.0.lock().read(offset as u8));
    }

    fn write(&self, offset: u64, data: &[u8]) {
        for &byte in data {
            // Neither the log nor the eventfd can fill up.
            let _ = self.0.lock().write(offset as u8, byte);
        }
    }
}

/// Powering off and resetting both end the node. A panic ends in a reset.
pub struct Power(pub Arc<Link>);

impl Registers for Power {
    fn read(&self, _: u64, data: &mut [u8]) {
        data.fill(0);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        if offset == u64::from(RESET_REGISTER) {
            self.0.end("rebooted".to_owned());
        } else if data == [SLEEP_ENABLE | SLEEP_TYPE_OFF << 2] {
            self.0.end("powered off".to_owned());
        }
    }
}

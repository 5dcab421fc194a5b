//! One device, from when it gets its power.

use std::sync::{Arc, Mutex};

use cxlpod_pci::{Aer, ErrorClass, Msi, MsiSink, RegisterFile, Registers};

use crate::component::{Below, Component};
use crate::doe::Doe;
use crate::mailbox::Mailbox;
use crate::{DeviceSet, Media, Place, ProtocolError, cdat, functions};

/// How many regions a guest can make of one device.
pub(crate) const DECODERS: usize = 4;

pub(crate) struct Endpoint {
    config: Mutex<RegisterFile>,
    pub component: Component,
    pub mailbox: Mailbox,
    doe: Option<Doe>,
    msi: Option<Msi>,
    aer: Option<Aer>,
}

impl Endpoint {
    /// A device without `media` has only what Linux needs to find its region, because each
    /// register that the driver reads adds a VM exit to every boot.
    pub fn new(set: &DeviceSet, place: Place, media: Option<Arc<Media>>) -> Self {
        let (mut space, capacities) = (functions::endpoint(set, place), set.capacities());
        let decoders = if media.is_some() { DECODERS } else { 1 };
        let table = set.performance.map(|it| cdat::table(capacities[0], it));
        Self {
            msi: media.as_ref().map(|_| Msi::new(&mut space)),
            doe: table.map(|table| Doe::new(&mut space, table)),
            aer: media.as_ref().map(|_| Aer::new(&mut space)),
            config: space.registers.into(),
            component: Component::new(Below::Media(capacities), decoders),
            mailbox: Mailbox::new(capacities, media),
        }
    }

    pub fn read_config(&self, offset: u64, data: &mut [u8]) {
        self.config.read(offset, data);
    }

    pub fn write_config(&mut self, offset: u64, data: &[u8]) {
        let registers = self.config.get_mut().unwrap();
        registers.write(offset, data);
        if let Some(doe) = &mut self.doe {
            doe.write(registers, offset, data);
        }
    }

    /// Interrupts, if an event has been logged that the guest wants to hear of.
    pub fn signal(&mut self, sink: &dyn MsiSink) {
        if let Some(msi) = self.msi.filter(|_| self.mailbox.take_interrupt()) {
            msi.raise(&self.config, sink);
        }
    }

    /// To PCI Express, an error of CXL.mem is an internal one. Returns the class of the message for
    /// the root port, unless the error is masked.
    pub fn detect(&mut self, error: ProtocolError) -> Option<ErrorClass> {
        let aer = self.aer.filter(|_| self.component.detect(error))?;
        aer.detect(self.config.get_mut().unwrap(), error.is_corrected())
    }
}

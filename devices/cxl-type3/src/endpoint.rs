//! One device, from when it gets its power.

use std::sync::{Arc, Mutex};

use cxlpod_pci::{Msi, MsiSink, Registers};

use crate::component::{Below, Component};
use crate::doe::Doe;
use crate::mailbox::Mailbox;
use crate::{DeviceSet, Media, Place, cdat, functions};

/// How many regions a guest can make of one device.
pub(crate) const DECODERS: usize = 4;

pub(crate) struct Endpoint {
    pub config: Box<dyn Registers>,
    pub component: Component,
    pub mailbox: Mailbox,
    msi: Option<Msi>,
}

impl Endpoint {
    /// A device without `media` has only what Linux needs to find its region, because each
    /// register that the driver reads adds a VM exit to every boot.
    pub fn new(set: &DeviceSet, place: Place, media: Option<Arc<Media>>) -> Self {
        let (mut space, capacities) = (functions::endpoint(set, place), set.capacities());
        let decoders = if media.is_some() { DECODERS } else { 1 };
        Self {
            msi: media.as_ref().map(|_| Msi::new(&mut space)),
            config: match set.performance {
                Some(it) => Box::new(Doe::new(space, cdat::table(capacities[0], it))),
                None => Box::new(Mutex::new(space.registers)),
            },
            component: Component::new(Below::Media(capacities), decoders),
            mailbox: Mailbox::new(capacities, media),
        }
    }

    /// Interrupts, if an event has been logged that the guest wants to hear of.
    pub fn signal(&mut self, sink: &dyn MsiSink) {
        if let Some(msi) = self.msi.filter(|_| self.mailbox.take_interrupt()) {
            msi.raise(&*self.config, sink);
        }
    }
}

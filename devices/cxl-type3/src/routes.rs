//! From committed decoders to the memory that a host sees.
//!
//! No KVM slot could stripe at 256 bytes. So an interleaved region is backed by its devices' shares
//! one after the other, which a program cannot tell from stripes while the region stands.

use std::ops::Range;

use crate::component::{Component, Decoder};

/// One device's share of a region, to which every decoder on the way agrees.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Route {
    /// The device, by its port's number.
    pub device: usize,
    /// The device's own decoder.
    pub decoder: Decoder,
    /// The device's position in the region.
    position: u64,
}

impl Route {
    /// Follows the range of a device's decoder down `path`, which has each component above the
    /// device and its port that leads there. As in Linux, all must decode exactly the same range.
    pub fn find(device: usize, decoder: &Decoder, path: &[(&Component, u8)]) -> Option<Self> {
        let (mut position, mut ways) = (0, 1);
        for (component, port) in path {
            let above = component.committed().find(|it| it.range == decoder.range)?;
            position += ways * above.targets.iter().position(|it| it == port)? as u64;
            ways *= above.ways;
        }
        (ways == decoder.ways && !decoder.range.is_empty()).then(|| Self {
            device,
            decoder: decoder.clone(),
            position,
        })
    }

    /// The host addresses that the share backs.
    pub fn slot(&self) -> Range<u64> {
        let start = self.decoder.range.start + self.position * self.decoder.share();
        start..start + self.decoder.share()
    }

    /// The host address that real stripes would give to a device address, if it is in the share.
    pub fn host_address(&self, device_address: u64) -> Option<u64> {
        let Decoder {
            ways, granularity, ..
        } = self.decoder;
        let offset = device_address.checked_sub(self.decoder.start);
        let offset = offset.filter(|&offset| offset < self.decoder.share())?;
        let stripe = offset / granularity * ways + self.position;
        Some(self.decoder.range.start + stripe * granularity + offset % granularity)
    }
}

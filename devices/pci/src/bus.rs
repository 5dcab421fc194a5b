//! Which device answers at which address.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::Registers;

/// Two devices were put at one address.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the registers at {0:#x} overlap another device's")]
pub struct Overlap(pub u64);

/// An address space. Where nothing answers, reads give all ones and writes are lost, as on PCI.
#[derive(Default)]
pub struct Bus {
    /// Each block's length and device, by base address.
    blocks: BTreeMap<u64, (u64, Arc<dyn Registers>)>,
}

impl Bus {
    /// Makes `device` answer for `len` bytes from `base`.
    pub fn insert(
        &mut self,
        base: u64,
        len: u64,
        device: Arc<dyn Registers>,
    ) -> Result<(), Overlap> {
        let below_end = self.blocks.range(..base + len).next_back();
        if below_end.is_some_and(|(start, (len, _))| start + len > base) {
            return Err(Overlap(base));
        }
        self.blocks.insert(base, (len, device));
        Ok(())
    }

    fn decode(&self, address: u64) -> Option<(&dyn Registers, u64)> {
        let (base, (len, device)) = self.blocks.range(..=address).next_back()?;
        (address - base < *len).then(|| (&**device, address - base))
    }
}

impl Registers for Bus {
    fn read(&self, address: u64, data: &mut [u8]) {
        match self.decode(address) {
            Some((device, offset)) => device.read(offset, data),
            None => data.fill(0xff),
        }
    }

    fn write(&self, address: u64, data: &[u8]) {
        if let Some((device, offset)) = self.decode(address) {
            device.write(offset, data);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;
    use crate::RegisterFile;

    fn block() -> Arc<dyn Registers> {
        let mut file = RegisterFile::new(16);
        file.set(0, std::array::from_fn::<u8, 16, _>(|at| at as u8));
        Arc::new(Mutex::new(file))
    }

    #[test]
    fn addresses_reach_their_block_or_nothing() {
        let mut bus = Bus::default();
        bus.insert(0x100, 16, block()).unwrap();
        for (address, expected) in [(0xff, 0xff), (0x100, 0), (0x10f, 15), (0x110, 0xff)] {
            let mut data = [7];
            bus.read(address, &mut data);
            assert_eq!(data, [expected], "{address:#x}");
        }
    }

    #[test]
    fn overlaps_are_refused_and_neighbours_are_not() {
        let mut bus = Bus::default();
        bus.insert(0x100, 16, block()).unwrap();
        for (base, len) in [(0xf8, 9), (0x10f, 16), (0x104, 1), (0, 0x1000)] {
            assert_eq!(bus.insert(base, len, block()), Err(Overlap(base)));
        }
        assert_eq!(bus.insert(0xf0, 16, block()), Ok(()));
        assert_eq!(bus.insert(0x110, 16, block()), Ok(()));
    }
}

//! A copy of PCI configuration spaces, which the guest reads without a VM exit.
//!
//! While it boots, Linux reads that of each function some 200 times. The copy's slots are
//! read-only, so a store still reaches the function, and the copy is then made again. That holds
//! for the virtio devices and the peers, in whose spaces only a store changes anything. The other
//! CXL devices have errors and hot-plug to report, and are left out.

use cxlpod_memory::PAGE_SIZE;
use cxlpod_pci::{Address, Bus, Registers};
use parking_lot::Mutex;
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::layout::Layout;
use crate::base::error::{Context, Result};

pub struct Mirror {
    /// A region for each space, at its address.
    pub spaces: GuestMemoryMmap,
    /// The addresses of the spaces that change together. A port's link control hides its device.
    groups: Vec<Vec<u64>>,
    /// Keeps an older copy from replacing a newer one.
    copying: Mutex<()>,
}

impl Mirror {
    /// It is blank until [`copy_all`](Self::copy_all).
    pub fn new(layout: &Layout, virtio_devices: usize) -> Result<Self> {
        let space = |bus, device| layout.config_space(Address { bus, device });
        let virtio = (0..virtio_devices as u8).map(|slot| vec![space(0, slot)]);
        let peers =
            (layout.peers.iter()).map(|(_, it)| vec![space(it.bus, 0), space(it.bus + 1, 0)]);
        let groups: Vec<_> = virtio.chain(peers).collect();
        let page = |&address| (GuestAddress(address), PAGE_SIZE as usize);
        let pages: Vec<_> = groups.iter().flatten().map(page).collect();
        Ok(Self {
            spaces: GuestMemoryMmap::from_ranges(&pages).during("mirror the PCI functions")?,
            groups,
            copying: Mutex::default(),
        })
    }

    pub fn copy_all(&self, bus: &Bus) {
        self.groups.iter().for_each(|group| self.copy(bus, group));
    }

    /// Takes in what a store to `address` has changed.
    pub fn follow(&self, bus: &Bus, address: u64) {
        let page = address & !(PAGE_SIZE - 1);
        if let Some(group) = self.groups.iter().find(|group| group.contains(&page)) {
            self.copy(bus, group);
        }
    }

    fn copy(&self, bus: &Bus, group: &[u64]) {
        let _copying = self.copying.lock();
        let mut bytes = [0; PAGE_SIZE as usize];
        for &space in group {
            bus.read(space, &mut bytes);
            (self.spaces.write_slice(&bytes, GuestAddress(space))).expect("it has a region");
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::config::PodConfig;

    const LINK_CONTROL: u64 = 0x50;

    /// The configuration spaces of two peers, and the first one's other registers.
    const PAGES: &[u64] = &[
        0xe010_0000,
        0xe020_0000,
        0xe030_0000,
        0xe040_0000,
        0xc000_1000,
        0xc001_0000,
        0xc010_1000,
        0xf000_1000,
    ];

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_copy_is_what_the_peers_would_answer_after_any_stores(
            stores in vec((
                select(PAGES),
                prop_oneof![Just(LINK_CONTROL), 0..0x280u64],
                prop_oneof![Just(0), any::<u32>()],
            ), 1..50),
        ) {
            let layout = Layout::new(&PodConfig { nodes: 3, ..Default::default() }, 0);
            let (mut bus, mirror) = (Bus::default(), Mirror::new(&layout, 0).unwrap());
            for (_, link) in &layout.peers {
                link.attach(&mut bus, layout.ecam().start).unwrap();
            }
            mirror.copy_all(&bus);
            for (page, offset, value) in stores {
                bus.write(page + offset, &value.to_le_bytes());
                mirror.follow(&bus, page + offset);
                for &space in &PAGES[..4] {
                    let (mut real, mut copy) = ([0; 4096], [0; 4096]);
                    bus.read(space, &mut real);
                    mirror.spaces.read_slice(&mut copy, GuestAddress(space)).unwrap();
                    prop_assert!(real == copy, "{space:#x} after a store to {page:#x}");
                }
            }
        }
    }
}

//! Following a guest's page tables. `KVM_TRANSLATE` would not say who may run a page's code.

use cxlpod_memory::PAGE_SIZE;
use kvm_bindings::kvm_sregs;

const EFER_LONG_MODE: u64 = 1 << 10;
const CR4_FIVE_LEVELS: u64 = 1 << 12;

const PRESENT: u64 = 1;
const USER: u64 = 1 << 2;
const HUGE: u64 = 1 << 7;
const NO_EXECUTE: u64 = 1 << 63;
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

/// Where Linux has physical address 0 in the mapping of its own code. Nothing moves it in a node.
pub const KERNEL_TEXT: u64 = 0xffff_ffff_8000_0000;

/// A node's physical memory.
pub trait Physical {
    /// Returns whether there is memory at all of these bytes, which are in one page.
    fn read(&self, address: u64, data: &mut [u8]) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Translation {
    pub physical: u64,
    pub is_users: bool,
    pub is_code: bool,
}

pub fn is_long_mode(special: &kvm_sregs) -> bool {
    special.efer & EFER_LONG_MODE != 0
}

pub fn levels(special: &kvm_sregs) -> u32 {
    4 + u32::from(special.cr4 & CR4_FIVE_LEVELS != 0)
}

/// Before long mode, Linux runs at its physical addresses.
pub fn translate(memory: &impl Physical, special: &kvm_sregs, address: u64) -> Option<Translation> {
    let mut found = Translation {
        physical: address,
        is_users: false,
        is_code: true,
    };
    if !is_long_mode(special) {
        return Some(found);
    }
    let mut shift = 12 + 9 * levels(special);
    if !matches!(address as i64 >> (shift - 1), 0 | -1) {
        return None;
    }
    let mut entry = special.cr3;
    found.is_users = true;
    loop {
        shift -= 9;
        let (at, mut bytes) = ((entry & ADDRESS) + (address >> shift & 0x1ff) * 8, [0; 8]);
        entry = memory
            .read(at, &mut bytes)
            .then_some(u64::from_le_bytes(bytes))?;
        if entry & PRESENT == 0 {
            return None;
        }
        found.is_users &= entry & USER != 0;
        found.is_code &= entry & NO_EXECUTE == 0;
        if shift == 12 || entry & HUGE != 0 {
            let within = (1 << shift) - 1;
            found.physical = entry & ADDRESS & !within | address & within;
            return Some(found);
        }
    }
}

/// Where Linux maps all of memory.
pub fn direct_map(special: &kvm_sregs) -> u64 {
    match levels(special) {
        4 => 0xffff_8880_0000_0000,
        _ => 0xff11_0000_0000_0000,
    }
}

/// Under page table isolation, a program's tables lack the kernel, and follow those that have it.
pub fn translate_as_kernel(
    memory: &impl Physical,
    special: &kvm_sregs,
    address: u64,
) -> Option<Translation> {
    let mut special = *special;
    if translate(memory, &special, direct_map(&special)).is_none() {
        special.cr3 &= !PAGE_SIZE;
    }
    translate(memory, &special, address)
}

/// Cuts `len` bytes at `address` where pages end. Each part is its address and its place among them.
pub fn by_page(address: u64, len: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (at, start) = (address.wrapping_add(done as u64), done);
        done = len.min(start + (PAGE_SIZE - at % PAGE_SIZE) as usize);
        (start < len).then_some((at, start..done))
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    impl Physical for BTreeMap<u64, u64> {
        fn read(&self, address: u64, data: &mut [u8]) -> bool {
            self.get(&address)
                .map(|it| data.copy_from_slice(&it.to_le_bytes()))
                .is_some()
        }
    }

    #[test]
    fn every_level_has_a_say_in_a_pages_rights() {
        let tables = BTreeMap::from([
            (0x1000, 0x2007),
            (0x2000, 0x3007),
            (0x3000, 0x4007 | NO_EXECUTE),
            (0x3008, 0x60_1083),
            (0x4008, 0x9007),
            (0x4010, 0x9006),
        ]);
        let special = kvm_sregs {
            cr3: 0x1005,
            efer: EFER_LONG_MODE,
            ..Default::default()
        };
        let found =
            |at| translate(&tables, &special, at).map(|it| (it.physical, it.is_users, it.is_code));
        assert_eq!(found(0x1234), Some((0x9234, true, false)));
        assert_eq!(found(0x21_2345), Some((0x61_2345, false, true)));
        for missing in [0x2000, 0x40_0000, 1 << 48 | 0x1234] {
            assert_eq!(found(missing), None);
        }
    }

    #[test]
    fn the_kernel_is_found_from_an_isolated_programs_tables() {
        let tables = BTreeMap::from([(0x2000 + 0x111 * 8, 0x4003), (0x4000, 0x83)]);
        let special = kvm_sregs {
            cr3: 0x3000,
            efer: EFER_LONG_MODE,
            ..Default::default()
        };
        let address = direct_map(&special) + 9;
        assert_eq!(translate(&tables, &special, address), None);
        assert_eq!(
            translate_as_kernel(&tables, &special, address)
                .unwrap()
                .physical,
            9
        );
    }

    #[test]
    fn parts_end_with_their_pages_even_at_the_end_of_all_addresses() {
        let parts = Vec::from_iter(by_page(u64::MAX - 1, 4099));
        assert_eq!(
            parts,
            [(u64::MAX - 1, 0..2), (0, 2..4098), (4096, 4098..4099)]
        );
    }
}

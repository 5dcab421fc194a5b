//! Blocks of device registers.

use std::ops::Range;
use std::sync::Mutex;

/// Something that a guest reaches by loads and stores. Offsets and lengths are the guest's choice.
pub trait Registers: Send + Sync {
    /// Fills `data` from `offset` on.
    fn read(&self, offset: u64, data: &mut [u8]);

    /// Stores `data` at `offset`.
    fn write(&self, offset: u64, data: &[u8]);
}

/// Little-endian registers, with a mask of the bits that a guest may change.
///
/// Accesses of any width and alignment are resolved here, so a device deals in whole values.
/// Past the end, reads give zero and writes are ignored.
#[derive(Clone, Debug)]
pub struct RegisterFile {
    bytes: Vec<u8>,
    writable: Vec<u8>,
    /// The bits that a guest clears by storing a one.
    clearable: Vec<u8>,
}

impl RegisterFile {
    /// `len` read-only zero bytes.
    pub fn new(len: usize) -> Self {
        Self {
            bytes: vec![0; len],
            writable: vec![0; len],
            clearable: vec![0; len],
        }
    }

    /// Sets a register, writable or not.
    pub fn set(&mut self, offset: usize, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        self.bytes[offset..][..value.len()].copy_from_slice(value);
    }

    /// Sets a 16-bit register.
    pub fn set_u16(&mut self, offset: usize, value: u16) {
        self.set(offset, value.to_le_bytes());
    }

    /// Sets a 32-bit register.
    pub fn set_u32(&mut self, offset: usize, value: u32) {
        self.set(offset, value.to_le_bytes());
    }

    /// Sets a 64-bit register.
    pub fn set_u64(&mut self, offset: usize, value: u64) {
        self.set(offset, value.to_le_bytes());
    }

    /// Lets the guest change the bits of `mask`, counted from `offset`.
    pub fn allow_bits(&mut self, offset: usize, mask: u32) {
        for (writable, mask) in self.writable[offset..].iter_mut().zip(mask.to_le_bytes()) {
            *writable |= mask;
        }
    }

    /// Lets the guest clear the bits of `mask` by storing ones, as in a status register.
    pub fn allow_clearing(&mut self, offset: usize, mask: u32) {
        for (clearable, mask) in self.clearable[offset..].iter_mut().zip(mask.to_le_bytes()) {
            *clearable |= mask;
        }
    }

    /// Sets some bits of a 32-bit register.
    pub fn raise(&mut self, offset: usize, bits: u32) {
        self.set_u32(offset, self.u32(offset) | bits);
    }

    /// Lets the guest change whole bytes.
    pub fn allow(&mut self, range: Range<usize>) {
        self.writable[range].fill(0xff);
    }

    /// The bytes from `offset` on.
    pub fn bytes(&self, offset: usize) -> &[u8] {
        &self.bytes[offset..]
    }

    /// A 16-bit register.
    pub fn u16(&self, offset: usize) -> u16 {
        u16::from_le_bytes(self.array(offset))
    }

    /// A 32-bit register.
    pub fn u32(&self, offset: usize) -> u32 {
        u32::from_le_bytes(self.array(offset))
    }

    /// A 64-bit register.
    pub fn u64(&self, offset: usize) -> u64 {
        u64::from_le_bytes(self.array(offset))
    }

    /// A guest's load.
    pub fn read(&self, offset: u64, data: &mut [u8]) {
        let range = self.clamp(offset, data.len());
        data.fill(0);
        data[..range.len()].copy_from_slice(&self.bytes[range]);
    }

    /// A guest's store.
    pub fn write(&mut self, offset: u64, data: &[u8]) {
        for (at, new) in self.clamp(offset, data.len()).zip(data) {
            let (mask, cleared) = (self.writable[at], new & self.clearable[at]);
            self.bytes[at] = self.bytes[at] & !(mask | cleared) | new & mask;
        }
    }

    fn array<const N: usize>(&self, offset: usize) -> [u8; N] {
        std::array::from_fn(|at| self.bytes[offset + at])
    }

    fn clamp(&self, offset: u64, len: usize) -> Range<usize> {
        let start = offset.min(self.bytes.len() as u64) as usize;
        start..(start + len).min(self.bytes.len())
    }
}

impl Registers for Mutex<RegisterFile> {
    fn read(&self, offset: u64, data: &mut [u8]) {
        self.lock().unwrap().read(offset, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        self.lock().unwrap().write(offset, data);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_guest_changes_only_the_allowed_bits(
            writes in prop::collection::vec((prop_oneof![0..12u64, any::<u64>()], any::<u64>(), 0..=8usize), 0..20),
        ) {
            let mut file = RegisterFile::new(8);
            file.set_u64(0, 0x1122_3344_5566_7788);
            file.allow_bits(2, 0x0ff0);
            for (offset, value, len) in writes {
                file.write(offset, &value.to_le_bytes()[..len]);
                file.read(offset, &mut [0; 8][..len]);
            }
            prop_assert_eq!(file.u64(0) & !0x0ff0_0000, 0x1122_3344_5006_7788);
        }
    }

    #[test]
    fn an_access_may_straddle_the_end() {
        let mut file = RegisterFile::new(4);
        file.allow(0..4);
        file.write(2, &[1, 2, 3, 4]);
        let mut data = [9; 4];
        file.read(2, &mut data);
        assert_eq!(data, [1, 2, 0, 0]);
    }
}

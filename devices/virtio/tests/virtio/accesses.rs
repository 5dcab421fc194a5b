//! Loads and stores to any device's registers.

use std::ops::Range;

use arbitrary::{Result, Unstructured};
use cxlpod_pci::Registers;

pub fn load(registers: &dyn Registers, address: u64, len: usize) -> u64 {
    let mut bytes = [0; 8];
    registers.read(address, &mut bytes[..len]);
    u64::from_le_bytes(bytes)
}

pub fn store(registers: &dyn Registers, address: u64, len: usize, value: u64) {
    registers.write(address, &value.to_le_bytes()[..len]);
}

/// Makes the access that `input` stands for, most likely in one of the `busy` ranges.
pub fn any(input: &mut Unstructured, registers: &dyn Registers, busy: &[Range<u64>]) -> Result<()> {
    let range = input.choose(busy)?;
    let near = input.int_in_range(range.start..=range.end)?;
    let address = match input.int_in_range(0..=7)? {
        0 => near ^ u64::from(input.arbitrary::<u16>()?),
        1 => near,
        _ => near & !1,
    };
    let len = *input.choose(&[1, 2, 2, 4, 4, 8, 3])?;
    let value = match input.int_in_range(0..=3)? {
        0 => input.arbitrary()?,
        1 => u64::MAX << input.int_in_range(0..=63)?,
        _ => input.int_in_range(0..=16)?,
    };
    store(registers, address, len, value);

    // A load has no side effects, and leaves nothing of the buffer that it is given.
    let [zeros, ones] = [0, 0xff].map(|byte| {
        let mut data = vec![byte; len];
        registers.read(address, &mut data);
        data
    });
    assert_eq!(zeros, ones, "at {address:#x}");
    Ok(())
}

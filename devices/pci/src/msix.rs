//! MSI-X: a table of interrupt messages, their masks and their pending bits.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::{ConfigSpace, RegisterFile, Registers};

const CAPABILITY: u8 = 0x11;
const CONTROL_ENABLE: u16 = 1 << 15;
const CONTROL_MASK_ALL: u16 = 1 << 14;

const ENTRY_LEN: usize = 16;
const ENTRY_DATA: usize = 8;
const ENTRY_MASK: usize = 12;
/// The pending bits are one word, after the largest table.
const PENDING: usize = u64::BITS as usize * ENTRY_LEN;

/// Where interrupt messages go: a node's interrupt controller.
pub trait MsiSink: Send + Sync {
    /// Delivers one message. Both parts are the guest's choice.
    fn deliver(&self, address: u64, data: u32);
}

/// One function's MSI-X state. As [`Registers`], it is the table and the pending bits.
pub struct MsiX {
    vectors: u16,
    /// The offset of the message control register in configuration space.
    control_at: usize,
    state: Mutex<State>,
    sink: Arc<dyn MsiSink>,
}

struct State {
    table: RegisterFile,
    control: u16,
}

impl MsiX {
    /// Adds the capability for 1 to 64 vectors, whose registers are at `offset` in BAR 0.
    pub fn new(space: &mut ConfigSpace, vectors: u16, offset: u32, sink: Arc<dyn MsiSink>) -> Self {
        assert!((1..=64).contains(&vectors));
        let at = space.add_capability(CAPABILITY, 12);
        let registers = &mut space.registers;
        registers.set_u16(at + 2, vectors - 1);
        registers.allow_bits(at + 2, (CONTROL_ENABLE | CONTROL_MASK_ALL).into());
        registers.set_u32(at + 4, offset);
        registers.set_u32(at + 8, offset + PENDING as u32);

        let mut table = RegisterFile::new(PENDING + 8);
        for entry in (0..usize::from(vectors)).map(|vector| vector * ENTRY_LEN) {
            table.allow(entry..entry + ENTRY_MASK);
            table.allow_bits(entry + ENTRY_MASK, 1);
            table.set_u32(entry + ENTRY_MASK, 1);
        }
        Self {
            vectors,
            control_at: at + 2,
            state: Mutex::new(State { table, control: 0 }),
            sink,
        }
    }

    /// Takes note of a write to the function's configuration space.
    pub fn config_changed(&self, config: &RegisterFile) {
        self.update(0, |state| state.control = config.u16(self.control_at));
    }

    /// Raises `vector` now, or when it is unmasked. One that does not exist raises nothing.
    pub fn raise(&self, vector: u16) {
        if vector < self.vectors {
            self.update(1 << vector, |_| {});
        }
    }

    /// Other nodes' threads raise vectors too, and must outlive a panic of this node's vCPU. Any
    /// contents of the table are valid, so the lock is taken even if it is poisoned.
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Applies `change`, then delivers whatever is `raised` or pending and no longer masked.
    fn update(&self, raised: u64, change: impl FnOnce(&mut State)) {
        let mut state = self.state();
        change(&mut state);
        let State { table, control } = &mut *state;
        let open = *control & (CONTROL_ENABLE | CONTROL_MASK_ALL) == CONTROL_ENABLE;
        let mut pending = table.u64(PENDING) | raised;
        for vector in 0..usize::from(self.vectors) {
            let entry = vector * ENTRY_LEN;
            if open && pending & 1 << vector != 0 && table.u32(entry + ENTRY_MASK) == 0 {
                pending &= !(1 << vector);
                let (address, data) = (table.u64(entry), table.u32(entry + ENTRY_DATA));
                self.sink.deliver(address, data);
            }
        }
        table.set_u64(PENDING, pending);
    }
}

impl Registers for MsiX {
    fn read(&self, offset: u64, data: &mut [u8]) {
        self.state().table.read(offset, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        self.update(0, |state| state.table.write(offset, data));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Identity;

    impl MsiSink for Mutex<Vec<(u64, u32)>> {
        fn deliver(&self, address: u64, data: u32) {
            self.lock().unwrap().push((address, data));
        }
    }

    #[test]
    fn a_masked_vector_is_held_and_delivered_once() {
        let mut space = ConfigSpace::endpoint(Identity {
            vendor: 1,
            device: 1,
            class: 0,
        });
        let sink = Arc::new(Mutex::new(Vec::new()));
        let msix = MsiX::new(&mut space, 2, 0, sink.clone());
        msix.write(16, &0xfee0_0000u64.to_le_bytes());
        msix.write(24, &0x31u32.to_le_bytes());
        msix.raise(1);
        msix.raise(1);
        msix.raise(0xffff);
        msix.write(28, &[0; 4]);
        let mut pending = [0];
        msix.read(PENDING as u64, &mut pending);
        assert_eq!((pending, sink.lock().unwrap().len()), ([2], 0));

        space.registers.write(0x42, &CONTROL_ENABLE.to_le_bytes());
        msix.config_changed(&space.registers);
        assert_eq!(*sink.lock().unwrap(), [(0xfee0_0000, 0x31)]);
    }
}

//! Data Object Exchange: the mailbox in configuration space through which a host reads the CDAT
//! (PCI Express 6.0, section 6.30; CXL 3.1, section 8.1.11).
//!
//! A request is answered during the store that sends it, so the mailbox is never busy.

use std::collections::VecDeque;
use std::sync::Mutex;

use cxlpod_pci::{ConfigSpace, RegisterFile, Registers};

const CAPABILITY: u16 = 0x2e;
const CONTROL: u64 = 0x08;
const STATUS: usize = 0x0c;
const WRITE: u64 = 0x10;
const READ: u64 = 0x14;

const CONTROL_ABORT: u32 = 1;
const CONTROL_GO: u32 = 1 << 31;
const STATUS_ERROR: u32 = 1 << 2;
const STATUS_READY: u32 = 1 << 31;

// A protocol is a vendor, and a type above it.
const DISCOVERY: u32 = 0x00_0001;
const TABLE_ACCESS: u32 = 0x02_1e98;

/// Words in a request of either protocol: the protocol, this length, and an argument.
const REQUEST_LEN: u32 = 3;
const NO_MORE_ENTRIES: u32 = 0xffff;

/// A configuration space with the mailbox in it.
pub(crate) struct Doe {
    at: usize,
    table: Vec<Vec<u8>>,
    state: Mutex<State>,
}

struct State {
    registers: RegisterFile,
    request: Vec<u32>,
    /// What is left of the response, or `None` from a bad request until an abort.
    response: Option<VecDeque<u32>>,
}

impl Doe {
    pub fn new(mut space: ConfigSpace, table: Vec<Vec<u8>>) -> Self {
        Self {
            at: space.add_extended_capability(CAPABILITY, 0x18),
            table,
            state: Mutex::new(State {
                registers: space.registers,
                request: Vec::new(),
                response: Some(VecDeque::new()),
            }),
        }
    }

    fn answer(&self, request: &[u32]) -> Option<VecDeque<u32>> {
        let &[protocol, REQUEST_LEN, argument] = request else {
            return None;
        };
        let body = match (protocol, argument & 0xffff) {
            (DISCOVERY, 0) => vec![1 << 24 | DISCOVERY],
            (DISCOVERY, 1) => vec![TABLE_ACCESS],
            (TABLE_ACCESS, 0) => {
                let handle = argument >> 16;
                let (words, _) = self.table.get(handle as usize)?.as_chunks();
                let next = Some(handle + 1).filter(|&next| (next as usize) < self.table.len());
                let words = words.iter().copied().map(u32::from_le_bytes);
                let header = next.unwrap_or(NO_MORE_ENTRIES) << 16;
                [header].into_iter().chain(words).collect()
            }
            _ => return None,
        };
        let header = [protocol, 2 + body.len() as u32];
        Some(header.into_iter().chain(body).collect())
    }
}

impl Registers for Doe {
    fn read(&self, offset: u64, data: &mut [u8]) {
        self.state.lock().unwrap().registers.read(offset, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let state = &mut *self.state.lock().unwrap();
        state.registers.write(offset, data);
        let Ok(word) = data.try_into().map(u32::from_le_bytes) else {
            return;
        };
        match (offset.wrapping_sub(self.at as u64), &mut state.response) {
            (CONTROL, response) if word & CONTROL_ABORT != 0 => {
                state.request.clear();
                *response = Some(VecDeque::new());
            }
            (CONTROL, response @ Some(_)) if word & CONTROL_GO != 0 => {
                *response = self.answer(&std::mem::take(&mut state.request));
            }
            // One word too many is enough to refuse the request.
            (WRITE, _) if state.request.len() <= REQUEST_LEN as usize => state.request.push(word),
            (READ, Some(response)) => _ = response.pop_front(),
            _ => return,
        }
        let (status, word) = match state.response.as_ref().map(VecDeque::front) {
            Some(Some(&word)) => (STATUS_READY, word),
            Some(None) => (0, 0),
            None => (STATUS_ERROR, 0),
        };
        state.registers.set_u32(self.at + STATUS, status);
        state.registers.set_u32(self.at + READ as usize, word);
    }
}

#[cfg(test)]
mod tests {
    use cxlpod_pci::Identity;

    use super::*;

    fn mailbox() -> Doe {
        let (vendor, device, class) = (1, 1, 1);
        let space = ConfigSpace::endpoint(Identity {
            vendor,
            device,
            class,
        });
        Doe::new(space, vec![vec![1, 0, 0, 0], vec![2, 0, 0, 0, 3, 0, 0, 0]])
    }

    /// Sends a request as a driver does, and gives the response and the status after it.
    fn exchange(doe: &Doe, request: &[u32]) -> (Vec<u32>, u32) {
        let store = |at, word: u32| doe.write(0x100 + at, &word.to_le_bytes());
        let load = |at| doe.state.lock().unwrap().registers.u32(0x100 + at);
        request.iter().for_each(|&word| store(WRITE, word));
        store(CONTROL, CONTROL_GO);
        let mut response = Vec::new();
        while load(STATUS) == STATUS_READY {
            response.push(load(READ as usize));
            store(READ, 0);
        }
        (response, load(STATUS))
    }

    #[test]
    fn discovery_leads_to_the_table_and_each_entry_to_the_next() {
        let doe = mailbox();
        for (request, response) in [
            ([1, 3, 0], &[1, 3, 0x0100_0001][..]),
            ([1, 3, 1], &[1, 3, 0x0002_1e98]),
            ([0x2_1e98, 3, 0], &[0x2_1e98, 4, 0x1_0000, 1]),
            ([0x2_1e98, 3, 0x1_0000], &[0x2_1e98, 5, 0xffff_0000, 2, 3]),
        ] {
            assert_eq!(exchange(&doe, &request), (response.to_vec(), 0));
        }
    }

    #[test]
    fn a_bad_request_is_an_error_until_an_abort() {
        let (doe, good) = (mailbox(), [1, 3, 0]);
        let long = [&good[..], &[0; 9999]].concat();
        for bad in [&[][..], &[7, 3, 0], &[0x2_1e98, 3, 0x2_0000], &long] {
            assert_eq!(exchange(&doe, bad), (vec![], STATUS_ERROR));
            assert_eq!(exchange(&doe, &good), (vec![], STATUS_ERROR));
            assert!(doe.state.lock().unwrap().request.len() <= 4);
            doe.write(0x100 + CONTROL, &CONTROL_ABORT.to_le_bytes());
            assert_eq!(exchange(&doe, &good).0.len(), 3);
        }
    }
}

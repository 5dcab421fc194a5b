//! Data Object Exchange: the mailbox in configuration space through which a host reads the CDAT
//! (PCI Express 6.0, section 6.30; CXL 3.1, section 8.1.11).
//!
//! A request is answered during the store that sends it, so the mailbox is never busy.

use std::collections::VecDeque;

use cxlpod_pci::{ConfigSpace, RegisterFile};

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

pub(crate) struct Doe {
    at: usize,
    table: Vec<Vec<u8>>,
    request: Vec<u32>,
    /// What is left of the response, or `None` from a bad request until an abort.
    response: Option<VecDeque<u32>>,
}

impl Doe {
    pub fn new(space: &mut ConfigSpace, table: Vec<Vec<u8>>) -> Self {
        Self {
            at: space.add_extended_capability(CAPABILITY, 0x18),
            table,
            request: Vec::new(),
            response: Some(VecDeque::new()),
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

    /// Follows each store to the configuration space, which is `registers`.
    pub fn write(&mut self, registers: &mut RegisterFile, offset: u64, data: &[u8]) {
        let Ok(word) = data.try_into().map(u32::from_le_bytes) else {
            return;
        };
        match (offset.wrapping_sub(self.at as u64), &mut self.response) {
            (CONTROL, response) if word & CONTROL_ABORT != 0 => {
                self.request.clear();
                *response = Some(VecDeque::new());
            }
            (CONTROL, Some(_)) if word & CONTROL_GO != 0 => {
                let request = std::mem::take(&mut self.request);
                self.response = self.answer(&request);
            }
            // One word too many is enough to refuse the request.
            (WRITE, _) if self.request.len() <= REQUEST_LEN as usize => self.request.push(word),
            (READ, Some(response)) => _ = response.pop_front(),
            _ => return,
        }
        let (status, word) = match self.response.as_ref().map(VecDeque::front) {
            Some(Some(&word)) => (STATUS_READY, word),
            Some(None) => (0, 0),
            None => (STATUS_ERROR, 0),
        };
        registers.set_u32(self.at + STATUS, status);
        registers.set_u32(self.at + READ as usize, word);
    }
}

#[cfg(test)]
mod tests {
    use cxlpod_pci::Identity;

    use super::*;

    struct Rig(Doe, RegisterFile);

    impl Rig {
        fn store(&mut self, at: u64, word: u32) {
            self.0.write(&mut self.1, 0x100 + at, &word.to_le_bytes());
        }

        fn load(&self, at: usize) -> u32 {
            self.1.u32(0x100 + at)
        }
    }

    fn mailbox() -> Rig {
        let (vendor, device, class) = (1, 1, 1);
        let mut space = ConfigSpace::endpoint(Identity {
            vendor,
            device,
            class,
        });
        let table = vec![vec![1, 0, 0, 0], vec![2, 0, 0, 0, 3, 0, 0, 0]];
        Rig(Doe::new(&mut space, table), space.registers)
    }

    /// Sends a request as a driver does, and gives the response and the status after it.
    fn exchange(doe: &mut Rig, request: &[u32]) -> (Vec<u32>, u32) {
        request.iter().for_each(|&word| doe.store(WRITE, word));
        doe.store(CONTROL, CONTROL_GO);
        let mut response = Vec::new();
        while doe.load(STATUS) == STATUS_READY {
            response.push(doe.load(READ as usize));
            doe.store(READ, 0);
        }
        (response, doe.load(STATUS))
    }

    #[test]
    fn discovery_leads_to_the_table_and_each_entry_to_the_next() {
        let mut doe = mailbox();
        for (request, response) in [
            ([1, 3, 0], &[1, 3, 0x0100_0001][..]),
            ([1, 3, 1], &[1, 3, 0x0002_1e98]),
            ([0x2_1e98, 3, 0], &[0x2_1e98, 4, 0x1_0000, 1]),
            ([0x2_1e98, 3, 0x1_0000], &[0x2_1e98, 5, 0xffff_0000, 2, 3]),
        ] {
            assert_eq!(exchange(&mut doe, &request), (response.to_vec(), 0));
        }
    }

    #[test]
    fn a_bad_request_is_an_error_until_an_abort() {
        let (mut doe, good) = (mailbox(), [1, 3, 0]);
        let long = [&good[..], &[0; 9999]].concat();
        for bad in [&[][..], &[7, 3, 0], &[0x2_1e98, 3, 0x2_0000], &long] {
            assert_eq!(exchange(&mut doe, bad), (vec![], STATUS_ERROR));
            assert_eq!(exchange(&mut doe, &good), (vec![], STATUS_ERROR));
            assert!(doe.0.request.len() <= 4);
            doe.store(CONTROL, CONTROL_ABORT);
            assert_eq!(exchange(&mut doe, &good).0.len(), 3);
        }
    }
}

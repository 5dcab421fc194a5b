//! The device's status registers and its mailbox (CXL 3.1, sections 8.2.8 and 8.2.9).
//!
//! A command runs during the store that rings the doorbell, so the mailbox is never busy.

use std::sync::Mutex;

use cxlpod_pci::{RegisterFile, Registers};

const EVENT_STATUS: usize = 0x100;
const MEMORY_STATUS: usize = 0x180;
const MAILBOX: usize = 0x200;
const CONTROL: usize = MAILBOX + 0x04;
const COMMAND: usize = MAILBOX + 0x08;
const STATUS: usize = MAILBOX + 0x10;
const PAYLOAD: usize = MAILBOX + 0x20;
const PAYLOAD_LEN: usize = 2048;

const MEDIA_AND_MAILBOX_READY: u64 = 0x14;
const CAPACITY_UNIT: u64 = 256 << 20;

const SET_TIMESTAMP: u16 = 0x0301;
const GET_SUPPORTED_LOGS: u16 = 0x0400;
const GET_LOG: u16 = 0x0401;
const IDENTIFY: u16 = 0x4000;

const EFFECTS_LOG_UUID: [u8; 16] = 0x0da9c0b5_bf41_4b78_8f79_96b1623b3f17_u128.to_be_bytes();
/// Each command that the device has, and its side effects: none.
const EFFECTS_LOG: [[u16; 2]; 4] = [
    [SET_TIMESTAMP, 0],
    [GET_SUPPORTED_LOGS, 0],
    [GET_LOG, 0],
    [IDENTIFY, 0],
];

/// A return code other than success.
#[derive(Clone, Copy, Debug)]
enum Failure {
    InvalidInput = 0x02,
    Unsupported = 0x03,
    InvalidPayloadLength = 0x16,
}

pub(crate) struct DeviceRegisters {
    capacity: u64,
    registers: Mutex<RegisterFile>,
}

impl DeviceRegisters {
    pub fn new(capacity: u64) -> Self {
        let mut registers = RegisterFile::new(PAYLOAD + PAYLOAD_LEN);
        let capabilities = [
            (0x0001, EVENT_STATUS, 8),
            (0x0002, MAILBOX, PAYLOAD - MAILBOX + PAYLOAD_LEN),
            (0x4000, MEMORY_STATUS, 8),
        ];
        registers.set_u64(0, (capabilities.len() as u64) << 32 | 1 << 16);
        for (at, (id, offset, len)) in (0x10..).step_by(0x10).zip(capabilities) {
            registers.set_u32(at, 1 << 16 | id);
            registers.set_u32(at + 4, offset as u32);
            registers.set_u32(at + 8, len as u32);
        }
        registers.set_u64(MEMORY_STATUS, MEDIA_AND_MAILBOX_READY);
        registers.set_u32(MAILBOX, PAYLOAD_LEN.ilog2());
        registers.allow_bits(CONTROL, 1);
        registers.allow(COMMAND..STATUS);
        registers.allow(PAYLOAD..PAYLOAD + PAYLOAD_LEN);
        Self {
            capacity,
            registers: Mutex::new(registers),
        }
    }

    fn execute(&self, opcode: u16, input: &[u8]) -> Result<Vec<u8>, Failure> {
        let log: &[u8] = zerocopy::IntoBytes::as_bytes(&EFFECTS_LOG);
        match (opcode, input.len()) {
            // Only event records would show the time, and there are none.
            (SET_TIMESTAMP, 8) => Ok(Vec::new()),
            (GET_SUPPORTED_LOGS, 0) => {
                let (count, size) = (1u64.to_le_bytes(), (log.len() as u32).to_le_bytes());
                Ok([&count[..], &EFFECTS_LOG_UUID, &size].concat())
            }
            (GET_LOG, 24) => {
                let word = |at| u32::from_le_bytes(std::array::from_fn(|i| input[at + i])) as usize;
                let part = log.get(word(16)..word(16) + word(20));
                let part = part.filter(|_| input[..16] == EFFECTS_LOG_UUID);
                part.map(<[u8]>::to_vec).ok_or(Failure::InvalidInput)
            }
            (IDENTIFY, 0) => {
                let mut reply = RegisterFile::new(0x43);
                reply.set(0, "cxlpod");
                reply.set_u64(0x10, self.capacity / CAPACITY_UNIT); // In all.
                reply.set_u64(0x18, self.capacity / CAPACITY_UNIT); // Volatile.
                Ok(reply.bytes(0).to_vec())
            }
            _ if EFFECTS_LOG.iter().any(|&[known, _]| known == opcode) => {
                Err(Failure::InvalidPayloadLength)
            }
            _ => Err(Failure::Unsupported),
        }
    }
}

impl Registers for DeviceRegisters {
    fn read(&self, offset: u64, data: &mut [u8]) {
        self.registers.read(offset, data);
    }

    fn write(&self, offset: u64, data: &[u8]) {
        let mut registers = self.registers.lock().unwrap();
        registers.write(offset, data);
        if registers.u32(CONTROL) == 0 {
            return;
        }
        let opcode = registers.u16(COMMAND);
        let len = (registers.u64(COMMAND) >> 16 & 0x1f_ffff) as usize;
        let input = registers.bytes(PAYLOAD).get(..len);
        let input = input.ok_or(Failure::InvalidPayloadLength);
        let (code, output) = match input.and_then(|input| self.execute(opcode, input)) {
            Ok(output) => (0, output),
            Err(failure) => (failure as u64, Vec::new()),
        };
        registers.set_u64(COMMAND, (output.len() as u64) << 16 | u64::from(opcode));
        registers.set(PAYLOAD, output);
        registers.set_u64(STATUS, code << 32);
        registers.set_u32(CONTROL, 0);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Sends a command as a driver does, and gives the return code and the output.
    fn send(opcode: u16, len: u64, input: &[u8]) -> (u64, Vec<u8>) {
        let device = DeviceRegisters::new(512 << 20);
        device.write(PAYLOAD as u64, input);
        let command = len << 16 | u64::from(opcode);
        device.write(COMMAND as u64, &command.to_le_bytes());
        device.write(CONTROL as u64, &[1]);
        let registers = device.registers.lock().unwrap();
        assert_eq!(registers.u32(CONTROL), 0);
        let output = &registers.bytes(PAYLOAD)[..(registers.u64(COMMAND) >> 16) as usize];
        (registers.u64(STATUS) >> 32, output.to_vec())
    }

    fn get_log(offset: u32, len: u32) -> (u64, Vec<u8>) {
        let input = [
            &EFFECTS_LOG_UUID[..],
            &offset.to_le_bytes(),
            &len.to_le_bytes(),
        ];
        send(GET_LOG, 24, &input.concat())
    }

    #[test]
    fn identify_gives_the_capacity_as_volatile() {
        let (code, output) = send(IDENTIFY, 0, &[]);
        assert_eq!((code, output.len()), (0, 0x43));
        assert_eq!((output[0x10], output[0x18], output[0x20]), (2, 2, 0));
    }

    #[test]
    fn the_effects_log_is_read_in_parts_and_not_past_its_end() {
        assert_eq!(get_log(12, 4), (0, vec![0x00, 0x40, 0, 0]));
        assert_eq!(get_log(12, 5), (2, vec![]));
        assert_eq!(get_log(u32::MAX, u32::MAX), (2, vec![]));
    }

    #[test]
    fn bad_commands_get_their_return_codes() {
        assert_eq!(send(0x4100, 0, &[]).0, 0x03);
        assert_eq!(send(IDENTIFY, 1, &[0]).0, 0x16);
        assert_eq!(send(GET_LOG, 0x1f_ffff, &[]).0, 0x16);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_failed_command_has_no_output(
            opcode in prop::sample::select(vec![SET_TIMESTAMP, GET_SUPPORTED_LOGS, GET_LOG, IDENTIFY, 7]),
            len in prop_oneof![0..32u64, 0..1u64 << 48],
            input in prop::collection::vec(any::<u8>(), 0..32),
        ) {
            let (code, output) = send(opcode, len, &input);
            prop_assert!(code == 0 || output.is_empty());
        }
    }
}

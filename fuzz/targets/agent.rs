//! The stream between the VMM and a guest's agent, in both directions.
#![no_main]

use borsh::{BorshDeserialize, BorshSerialize};
use cxlpod_protocol::{Report, Request, receive, send};

/// Each message that is accepted has taken exactly the bytes that stand for it.
fn check<T: BorshDeserialize + BorshSerialize>(stream: &[u8]) {
    let (mut rest, mut again) = (stream, Vec::new());
    while let Ok(message) = receive::<T>(&mut rest) {
        send(&mut again, &message).unwrap();
        assert_eq!(again, stream[..stream.len() - rest.len()]);
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let framed = [&(input.len() as u32).to_le_bytes(), input].concat();
    for stream in [input, &framed] {
        check::<Report>(stream);
        check::<Request>(stream);
    }
});

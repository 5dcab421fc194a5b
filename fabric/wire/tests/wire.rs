//! The generated header, and the decoding of requests.

use cxlpod_directory::Frame;
use cxlpod_wire::{MAX_BATCH, Request, Run, op};
use rustix::io::Errno;
use zerocopy::IntoBytes;

#[test]
fn the_modules_header_is_the_generated_one() {
    assert!(
        include_str!("../../../guest/dpc/proto.h") == cxlpod_wire::header(),
        "run: cargo run --quiet -p cxlpod-wire --example header > guest/dpc/proto.h"
    );
}

#[test]
fn a_request_is_its_argument_and_then_its_batch() {
    let decode = |opcode, words: &[u32]| Request::decode(opcode, words.as_bytes());
    let run = Run { index: 3, count: 2 };
    assert_eq!(
        decode(op::READ, &[3, 2, 7, 9]),
        Ok(Request::Read(run, vec![Frame(7), Frame(9)]))
    );
    assert_eq!(decode(op::READ, &[3]), Err(Errno::INVAL));
    assert!(decode(op::EVICT, &[0; MAX_BATCH]).is_ok());
    assert_eq!(decode(op::EVICT, &[0; MAX_BATCH + 1]), Err(Errno::TOOBIG));
    assert_eq!(decode(op::MOUNT - 1, &[]), Err(Errno::NOSYS));
}
